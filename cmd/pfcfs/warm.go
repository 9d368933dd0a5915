package main

import (
	"fmt"
	"os"
	"sync/atomic"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"pfcfs/cmd/pfcfs/internal/config"
	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/cmd/pfcfs/internal/display"
)

const maxParallel = 256

func warmCommand() *cobra.Command {
	var order control.WarmOrder
	var tier string
	cmd := &cobra.Command{
		Use:   "warm PATH... [--from LIST]",
		Short: "Fetch files or trees into the cache",
		Long: `Fetch files or whole trees into the cache, and wait for them.

Nothing is fetched if it cannot all fit. What is already cached is not fetched
again, so an interrupted warm resumes when it is run again.`,
		Example: `  pfcfs warm ~/store/run2024
  pfcfs warm --tier ssd --from inputs.txt`,
		PreRunE: func(*cobra.Command, []string) (err error) {
			if order.Parallel < 1 || order.Parallel > maxParallel {
				return fmt.Errorf("--parallel must be from 1 to %d", maxParallel)
			}
			if tier != "" {
				if order.Tier, err = config.ParseTier(tier); err != nil {
					return fmt.Errorf("--tier: %w", err)
				}
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&tier, "tier", "", "put the data on this `TIER`, ssd or hdd")
	cmd.Flags().IntVarP(&order.Parallel, "parallel", "j", 8, "fetch this many files at once")
	cmd.Flags().BoolVar(&order.Force, "force", false, "fetch even if it cannot all stay in the cache")
	return onPaths(cmd, func(b *batch) (control.Outcome, error) {
		order.Paths = b.paths
		update, finish := progressBar()
		defer finish()
		return control.Warm.Follow(cmd.Context(), b.mount, order, update)
	}, func(t display.Table, o control.Outcome) { t.Linef("warmed %s", filesAndBytes(o.Files, o.Bytes)) })
}

// progressBar draws on standard error, if that is a terminal.
func progressBar() (update func(control.Progress), finish func()) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return func(control.Progress) {}, func() {}
	}
	var latest atomic.Pointer[control.Progress]
	latest.Store(&control.Progress{})
	screen := mpb.New(mpb.WithOutput(os.Stderr))
	bar := screen.AddBar(0,
		mpb.PrependDecorators(decor.Any(func(decor.Statistics) string {
			p := latest.Load()
			return fmt.Sprintf("%d/%d files", p.Files, p.TotalFiles)
		})),
		mpb.AppendDecorators(
			decor.CountersKibiByte("% .1f / % .1f"),
			decor.AverageETA(decor.ET_STYLE_GO, decor.WCSyncSpace),
		),
	)
	update = func(p control.Progress) {
		latest.Store(&p)
		bar.SetTotal(p.TotalBytes, false)
		bar.SetCurrent(p.Bytes)
	}
	return update, func() {
		bar.Abort(true)
		screen.Wait()
	}
}
