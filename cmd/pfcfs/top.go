package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/cmd/pfcfs/internal/top"
)

const minInterval = 100 * time.Millisecond

func topCommand() *cobra.Command {
	var interval time.Duration
	var count uint
	cmd := reporting(&cobra.Command{
		Use:   "top MOUNTPOINT",
		Short: "Show live throughput and the busiest directories and files",
		Long: `Show throughput for each tier and origin, the hit rate, and the busiest
directories and files of the last minute.

On a terminal it redraws until q is pressed. Elsewhere, or with --json, it prints
one frame, or as many as --count says; each JSON frame is one line.`,
		Example: `  pfcfs top /mnt/store
  pfcfs top --json --interval 10s --count 0 /mnt/store >> rates.jsonl`,
		Args: takes("MOUNTPOINT"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if interval < minInterval {
				return usagef("--interval must be at least %s", minInterval)
			}
			at, err := control.Locate(args[0])
			if err != nil {
				return err
			}
			ctx, stop := untilSignalled()
			defer stop()
			draw, frames := printFrames(cmd), count
			if asJSON, _ := cmd.Flags().GetBool("json"); !asJSON && count == 0 {
				if screen := top.OpenScreen(os.Stdout, os.Stdin, stop); screen != nil {
					defer screen.Close()
					return watch(ctx, at.Mount, interval, 0, screen.Draw)
				}
			}
			if !cmd.Flags().Changed("count") {
				frames = 1
			}
			return watch(ctx, at.Mount, interval, frames, draw)
		},
	})
	cmd.Flags().DurationVarP(&interval, "interval", "d", time.Second, "measure each frame over this `DURATION`")
	cmd.Flags().UintVarP(&count, "count", "n", 0, "print `N` frames, one after another; 0 goes on until interrupted")
	return cmd
}

func printFrames(cmd *cobra.Command) func(top.Frame) error {
	out := cmd.OutOrStdout()
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		encoder := json.NewEncoder(out)
		encoder.SetEscapeHTML(false)
		return func(frame top.Frame) error { return encoder.Encode(frame) }
	}
	gap := ""
	return func(frame top.Frame) error {
		fmt.Fprint(out, gap)
		gap = "\n"
		table := display.NewTable(out)
		frame.Print(table, 0)
		return table.Flush()
	}
}

// watch draws that many frames or, for 0, goes on until ctx ends.
func watch(ctx context.Context, mount control.Mount, interval time.Duration, frames uint, draw func(top.Frame) error) (err error) {
	defer func() {
		if ctx.Err() != nil {
			err = nil // the user asked to leave
		}
	}()
	read := func() (top.Reading, error) {
		status, err := control.GetCounters.Do(ctx, mount, control.None{})
		return top.Reading{Time: time.Now(), Status: status}, err
	}
	old, err := read()
	for drawn := uint(0); err == nil && (frames == 0 || drawn < frames); drawn++ {
		select {
		case <-time.After(interval):
		case <-ctx.Done():
			return nil
		}
		now, err := read()
		if err != nil {
			return err
		}
		activity, err := control.GetActivity.Do(ctx, mount, control.None{})
		if err != nil {
			return err
		}
		if err := draw(top.Between(old, now, activity.Busiest)); err != nil {
			return err
		}
		old = now
	}
	return err
}
