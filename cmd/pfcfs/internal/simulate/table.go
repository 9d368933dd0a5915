package simulate

import (
	"fmt"
	"time"

	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/purge/units"
)

// Tabulate lays a report out for a person, a table for each pair of sizes.
func Tabulate(t display.Table, r Report) {
	s := r.Trace
	if s.Synthetic != "" {
		t.Linef("SYNTHETIC trace (%s)", s.Synthetic)
	}
	t.Linef("%s of %s over %.1f days: %s read, %s distinct", display.Count(s.Records, "record"), display.Count(s.Files, "file"),
		float64(s.End-s.Start)/day, units.FormatSize(s.BytesRead), units.FormatSize(s.DistinctBytes))
	if s.Estimated > 0 {
		t.Linef("Estimated: the bytes of %s that the kernel served", display.Count(s.Estimated, "record"))
	}
	if s.Ignored+s.Malformed > 0 {
		t.Linef("Left out: %s without a read, %s", display.Count(s.Ignored, "record"), display.Count(s.Malformed, "malformed line"))
	}
	if r.Lookahead > 0 {
		t.Linef("Each read is announced %v ahead", time.Duration(r.Lookahead*float64(time.Second)))
	}
	for i, result := range r.Results {
		if i == 0 || result.SSDSize != r.Results[i-1].SSDSize || result.HDDSize != r.Results[i-1].HDDSize {
			t.Row()
			t.Row(r.heading(result))
			t.Row("POLICY", "SSD HITS", "ALL HITS", "FROM ORIGIN", "SSD WRITES", "OF BUDGET")
		}
		t.Row(result.Policy, display.Percent(result.SSDBytes, s.BytesRead), display.Percent(result.SSDBytes+result.HDDBytes, s.BytesRead),
			units.FormatSize(result.OriginBytes), units.FormatSize(result.SSDWritten), display.Percent(result.SSDWritten, result.Budget))
	}
	t.Row()
	t.Row("Hits are shares of the bytes read. clairvoyant knows the future and has no write budget.")
}

func (r Report) heading(result Result) string {
	if result.HDDSize == 0 {
		return fmt.Sprintf("SSD %s, no HDD", units.FormatSize(result.SSDSize))
	}
	return fmt.Sprintf("SSD %s, HDD %s, write budget %.4g%% of the SSD per hour",
		units.FormatSize(result.SSDSize), units.FormatSize(result.HDDSize), 100*r.WriteBudget)
}
