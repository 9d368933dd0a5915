package main

import (
	"fmt"
	"io"
	"path/filepath"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/xcache"
	"pfcfs/purge/textfile"
)

func importCommand() *cobra.Command {
	var options xcache.Options
	cmd := reporting(&cobra.Command{
		Use:   "import XROOTD_CONFIG",
		Short: "Convert an XCache configuration",
		Long: `Print a pfcfs configuration that matches an XCache one, and list on standard
error what could not be carried over.

Run it on the cache's machine, where it can read the quota file and the blacklist
and see the sizes of the disks. It contacts no origin and creates nothing.`,
		Example: `  pfcfs config import /etc/xrootd/xrootd-xcache.cfg > /etc/pfcfs/store.toml
  pfcfs config import --instance xcache --host cache1.example.org site.cfg`,
		Args: takes("XROOTD_CONFIG"),
		RunE: func(cmd *cobra.Command, args []string) error {
			text, err := textfile.Read(args[0], xcache.MaxSize)
			if err != nil {
				return err
			}
			dir, err := filepath.Abs(filepath.Dir(args[0]))
			if err != nil {
				return err
			}
			options.Name = args[0]
			options.Locate = func(name string) string {
				if filepath.IsAbs(name) {
					return filepath.Clean(name)
				}
				return filepath.Join(dir, name)
			}
			result, err := xcache.Convert(string(text), options)
			if err != nil {
				return err
			}
			if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
				return show(cmd, result, nil)
			}
			_, err = io.WriteString(cmd.OutOrStdout(), result.Config)
			for _, note := range result.Notes {
				fmt.Fprintln(cmd.ErrOrStderr(), "pfcfs: not carried over as it stood:", note)
			}
			return err
		},
	})
	cmd.Flags().StringVar(&options.Host, "host", "", "decide if lines as on the machine with this `NAME`")
	cmd.Flags().StringVar(&options.Instance, "instance", "", "decide if lines as for xrootd -n `NAME`")
	return cmd
}
