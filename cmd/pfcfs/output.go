package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/cmd/pfcfs/internal/display"
)

// reporting gives a command its --json flag.
func reporting(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON, with sizes in bytes")
	return cmd
}

// show prints a result: as JSON under --json, and otherwise as text lays it out.
func show[T any](cmd *cobra.Command, result T, text func(display.Table, T)) error {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(result)
	}
	table := display.NewTable(cmd.OutOrStdout())
	text(table, result)
	return table.Flush()
}

// ask makes a call to the mount that holds path.
func ask[A, R any](cmd *cobra.Command, path string, call control.Call[A, R], argument A) (result R, err error) {
	at, err := control.Locate(path)
	if err != nil {
		return result, err
	}
	return call.Do(cmd.Context(), at.Mount, argument)
}

// orEmpty makes a list appear in JSON as [] and never as null.
func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}
