package main

import (
	"strings"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/purge/units"
)

func lotsCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use:     "lots MOUNTPOINT",
		Short:   "Show lots, quotas and watermarks, with what is used of each",
		Example: "  pfcfs lots /mnt/store",
		Args:    takes("MOUNTPOINT"),
		RunE: func(cmd *cobra.Command, args []string) error {
			limits, err := ask(cmd, args[0], control.GetLimits, control.None{})
			if err != nil {
				return err
			}
			limits.Lots, limits.Quotas = orEmpty(limits.Lots), orEmpty(limits.Quotas)
			return show(cmd, limits, showLimits)
		},
	})
}

func showLimits(t display.Table, limits control.Limits) {
	size := units.FormatSize
	if len(limits.Lots) == 0 {
		t.Row("no lots")
	} else {
		t.Row("LOT", "OWNER", "PARENTS", "CACHED", "DEDICATED", "OPPORTUNISTIC", "FILES", "MAX FILES", "STATE")
	}
	for _, lot := range limits.Lots {
		t.Row(lot.Name, lot.Owner, strings.Join(lot.Parents, ","), size(lot.Bytes), limit(lot.Dedicated, size), limit(lot.Opportunistic, size),
			decimal(lot.Files), limit(lot.MaxObjects, decimal), lot.State)
	}
	t.Row()
	if len(limits.Quotas) == 0 {
		t.Row("no quotas")
	} else {
		t.Row("DIRECTORY", "CACHED", "QUOTA", "USED", "RULE")
	}
	for _, quota := range limits.Quotas {
		t.Row(quota.Path, size(quota.Bytes), size(quota.Limit), display.Percent(quota.Bytes, quota.Limit), quota.Rule)
	}
	t.Row()
	t.Row("CACHE", "TIER", "DISK LOW", "DISK HIGH", "BASE", "NOMINAL", "MAX")
	for _, m := range limits.Marks {
		t.Row(m.Dir, string(m.Tier), size(m.Low), size(m.High), size(m.Base), size(m.Nominal), size(m.Max))
	}
}

func limit(n int64, format func(int64) string) string {
	if n < 0 {
		return "unlimited"
	}
	return format(n)
}
