package main

import (
	"cmp"
	"slices"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/monitor"
	"pfcfs/purge/units"
)

// usageOrders put the largest first; ties keep the order of names.
var usageOrders = map[string]func(a, b monitor.Usage) int{
	"bytes": func(a, b monitor.Usage) int { return cmp.Compare(b.Bytes, a.Bytes) },
	"files": func(a, b monitor.Usage) int { return cmp.Compare(b.Files, a.Files) },
	"opens": func(a, b monitor.Usage) int { return cmp.Compare(b.Opens, a.Opens) },
	"read":  func(a, b monitor.Usage) int { return cmp.Compare(display.Total(b.Traffic), display.Total(a.Traffic)) },
	"hit-rate": func(a, b monitor.Usage) int {
		none := -1.0
		return cmp.Compare(*cmp.Or(b.HitRate, &none), *cmp.Or(a.HitRate, &none))
	},
	"name": func(a, b monitor.Usage) int { return cmp.Compare(a.Path, b.Path) },
}

func duCommand() *cobra.Command {
	var depth int
	var order string
	cmd := reporting(&cobra.Command{
		Use:   "du PATH",
		Short: "Show cached space and traffic by directory",
		Long: `Show cached space by directory, and traffic since the mount. Each line includes
all below it. READ and HIT RATE count the reads that reached the daemon: those
of fully cached files mostly do not, and show only as opens.`,
		Example: "  pfcfs du --depth 2 --sort opens /mnt/store/user",
		Args:    takes("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if usageOrders[order] == nil {
				return usagef("--sort %q: choose bytes, files, opens, read, hit-rate or name", order)
			}
			at, err := control.Locate(args[0])
			if err != nil {
				return err
			}
			usage, err := control.GetUsage.Do(cmd.Context(), at.Mount, control.UsageQuery{Path: at.Path, Depth: depth})
			if err != nil {
				return err
			}
			sortUsage(&usage, usageOrders[order])
			return show(cmd, usage, func(t display.Table, usage monitor.Usage) {
				t.Row("CACHED", "FILES", "OPENS", "READ", "HIT RATE", "PATH")
				showUsage(t, usage)
			})
		},
	})
	cmd.Flags().IntVarP(&depth, "depth", "d", 1, "show this many levels below PATH; -1 shows all")
	cmd.Flags().StringVar(&order, "sort", "bytes", "order by `KEY`: bytes, files, opens, read, hit-rate or name")
	return cmd
}

func sortUsage(usage *monitor.Usage, order func(a, b monitor.Usage) int) {
	usage.Children = orEmpty(usage.Children)
	slices.SortStableFunc(usage.Children, order)
	for i := range usage.Children {
		sortUsage(&usage.Children[i], order)
	}
}

func showUsage(t display.Table, u monitor.Usage) {
	t.Row(units.FormatSize(u.Bytes), decimal(u.Files), decimal(u.Opens), units.FormatSize(display.Total(u.Traffic)), display.HitRate(u.Traffic), u.Path)
	for _, child := range u.Children {
		showUsage(t, child)
	}
}
