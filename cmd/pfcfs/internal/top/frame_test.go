package top

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"pfcfs/cache"
	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/monitor"
)

func TestAFrameHoldsTheChangeAndFitsTheScreen(t *testing.T) {
	var old, now Reading
	now.Time = old.Time.Add(2 * time.Second)
	old.Traffic, now.Traffic = monitor.Traffic{BytesMissed: 200}, monitor.Traffic{BytesHit: 600, BytesMissed: 300, BytesBypassed: 100}
	now.Tiers = map[monitor.Tier]cache.TierStatus{monitor.HDD: {BytesHit: 200}, monitor.SSD: {BytesHit: 400, BytesWritten: 100}}
	old.Origins = []cache.OriginStatus{{Label: "b", BytesFetched: 200, Errors: 1}}
	now.Origins = []cache.OriginStatus{{Label: "a", BytesFetched: 50}, {Label: "b", BytesFetched: 350, Errors: 3}}
	now.FUSE.PassthroughOpens, now.FUSE.PageCacheOpens = 4, 2

	f := Between(old, now, monitor.Busiest{Directories: make([]monitor.Activity, 2), Files: make([]monitor.Activity, 20)})
	if f.Served != 400 || *f.HitRate != 0.75 || *f.TotalHitRate != 0.6 || f.KernelOpens != 3 ||
		!reflect.DeepEqual(f.Tiers, []Tier{{Tier: monitor.SSD, Read: 200, Written: 50}, {Tier: monitor.HDD, Read: 100}}) ||
		!reflect.DeepEqual(f.Origins, []Origin{{Label: "a", Fetched: 25}, {Label: "b", Fetched: 75, Errors: 2}}) {
		t.Errorf("got %+v", f)
	}
	for height, want := range map[int]int{0: 37, 16: 16, 24: 24, 100: 37} {
		var text strings.Builder
		table := display.NewTable(&text)
		f.Print(table, height)
		if err := table.Flush(); err != nil || strings.Count(text.String(), "\n") != want {
			t.Errorf("height %d: want %d lines, got %v:\n%s", height, want, err, &text)
		}
	}
}
