// Package top shows what a mount is doing now: rates, worked out from two
// readings of its counters, and the monitor's busiest paths.
package top

import (
	"fmt"
	"slices"
	"time"

	"pfcfs/cache"
	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/monitor"
	"pfcfs/purge/units"
)

// Reading is a mount's counters at one time.
type Reading struct {
	Time time.Time
	control.Status
}

// Frame is the time between two readings. Rates are per second.
type Frame struct {
	Mountpoint string    `json:"mountpoint"`
	Time       time.Time `json:"time"`
	Seconds    float64   `json:"seconds"`

	Served       float64  `json:"served_rate"` // bytes; the kernel's own reads are not in it
	HitRate      *float64 `json:"hit_rate"`    // nil if no byte was counted
	TotalHitRate *float64 `json:"total_hit_rate"`
	KernelOpens  float64  `json:"kernel_open_rate"`
	DaemonOpens  float64  `json:"daemon_open_rate"`
	OpenFiles    int64    `json:"open_files"`

	Tiers   []Tier          `json:"tiers"`
	Origins []Origin        `json:"origins"`
	Busiest monitor.Busiest `json:"busiest"` // over the last minute
}

// Tier is the traffic and use of one tier.
type Tier struct {
	Tier     monitor.Tier `json:"tier"`
	Read     float64      `json:"read_rate"`
	Written  float64      `json:"write_rate"`
	Cached   int64        `json:"cached_bytes"`
	Capacity int64        `json:"capacity"`
}

// Origin is the traffic from one origin.
type Origin struct {
	Label    string  `json:"label"`
	Fetched  float64 `json:"fetch_rate"`
	Requests float64 `json:"request_rate"`
	Errors   int64   `json:"errors"` // in this frame
}

// Between compares two readings of one daemon.
func Between(old, now Reading, busiest monitor.Busiest) Frame {
	seconds := now.Time.Sub(old.Time).Seconds()
	rate := func(from, to int64) float64 { return float64(to-from) / seconds }
	f := Frame{
		Mountpoint: now.Mountpoint, Time: now.Time, Seconds: seconds,
		Served:       rate(display.Total(old.Traffic), display.Total(now.Traffic)),
		HitRate:      share(now.BytesHit-old.BytesHit, display.Total(now.Traffic)-display.Total(old.Traffic)),
		TotalHitRate: share(now.BytesHit, display.Total(now.Traffic)),
		KernelOpens:  rate(old.FUSE.PassthroughOpens+old.FUSE.PageCacheOpens, now.FUSE.PassthroughOpens+now.FUSE.PageCacheOpens),
		DaemonOpens:  rate(old.FUSE.DaemonOpens, now.FUSE.DaemonOpens),
		OpenFiles:    now.OpenFiles, Origins: []Origin{}, Busiest: busiest,
	}
	for _, name := range []monitor.Tier{monitor.SSD, monitor.HDD} {
		if tier, ok := now.Tiers[name]; ok {
			was := old.Tiers[name]
			f.Tiers = append(f.Tiers, Tier{name, rate(was.BytesHit, tier.BytesHit), rate(was.BytesWritten, tier.BytesWritten), tier.Cached, tier.Capacity})
		}
	}
	for _, origin := range now.Origins {
		var was cache.OriginStatus // an origin appears at its first read
		if i := slices.IndexFunc(old.Origins, func(o cache.OriginStatus) bool { return o.Label == origin.Label }); i >= 0 {
			was = old.Origins[i]
		}
		f.Origins = append(f.Origins, Origin{origin.Label, rate(was.BytesFetched, origin.BytesFetched), rate(was.Requests, origin.Requests), origin.Errors - was.Errors})
	}
	return f
}

func share(part, whole int64) *float64 {
	if whole == 0 {
		return nil
	}
	return new(float64(part) / float64(whole))
}

// Print lays the frame out in at most height lines, by shortening the two
// lists. A height of 0 sets no limit.
func (f Frame) Print(t display.Table, height int) {
	t.Linef("%s at %s, %s open", f.Mountpoint, f.Time.Format(time.TimeOnly), display.Count(f.OpenFiles, "file"))
	t.Linef("served %s; hit rate %s now, %s since the mount", speed(f.Served), percent(f.HitRate), percent(f.TotalHitRate))
	t.Linef("opens/s: %.1f by the daemon, %.1f by the kernel, whose bytes are not counted", f.DaemonOpens, f.KernelOpens)
	t.Row()
	t.Row("TIER", column("READ"), column("WRITTEN"), "CACHED")
	for _, tier := range f.Tiers {
		t.Row(string(tier.Tier), column(speed(tier.Read)), column(speed(tier.Written)), units.FormatSize(tier.Cached)+" of "+units.FormatSize(tier.Capacity))
	}
	t.Row()
	t.Row(column("FETCHED"), "REQUESTS/S", "ERRORS", "ORIGIN")
	for _, origin := range f.Origins {
		t.Row(column(speed(origin.Fetched)), fmt.Sprintf("%10.1f", origin.Requests), fmt.Sprintf("%6d", origin.Errors), origin.Label)
	}

	dirs, files := f.Busiest.Directories, f.Busiest.Files
	if height > 0 {
		const headings = 11 // the lines that are no tier, origin or path
		room := max(0, height-headings-len(f.Tiers)-len(f.Origins))
		dirs = dirs[:min(len(dirs), max(room/2, room-len(files)))]
		files = files[:min(len(files), room-len(dirs))]
	}
	printBusiest(t, "DIRECTORY", dirs)
	printBusiest(t, "FILE", files)
}

// printBusiest puts the path last, where a narrow screen cuts it.
func printBusiest(t display.Table, kind string, busiest []monitor.Activity) {
	t.Row()
	t.Row(column("LAST MINUTE"), "  HITS", " OPENS", kind)
	for _, a := range busiest {
		t.Row(column(units.FormatSize(display.Total(a.Traffic))), fmt.Sprintf("%6s", display.HitRate(a.Traffic)), fmt.Sprintf("%6d", a.Opens), a.Path)
	}
}

// column has a fixed width, so that figures do not jump between frames.
func column(text string) string { return fmt.Sprintf("%12s", text) }

func speed(rate float64) string { return units.FormatSize(int64(rate)) + "/s" }

func percent(share *float64) string {
	if share == nil {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100**share)
}
