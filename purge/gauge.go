package purge

import (
	"slices"
	"sync"
	"time"

	"pfcfs/monitor"
)

// storeLag is how old the Store's file system figures may be.
const storeLag = 2 * time.Second

// gauge is CTA's estimate of free space. A poll lags behind deletions, so the
// gauge keeps a histogram of what was freed since shortly before it and takes
// that off the polled use. It may count a deletion twice for one period, which
// delays a purge; it never misses one, which would free the same bytes twice.
type gauge struct {
	mu      sync.Mutex
	devices map[uint64]*device
}

type device struct {
	polledAt         time.Time
	used, inodesUsed int64
	bins             []bin // oldest first
}

type bin struct {
	start, last  time.Time
	bytes, files int64
}

func (g *gauge) device(id uint64) *device {
	if g.devices[id] == nil {
		if g.devices == nil {
			g.devices = make(map[uint64]*device)
		}
		g.devices[id] = new(device)
	}
	return g.devices[id]
}

// freed records that a data file left a file system.
func (g *gauge) freed(id uint64, bytes int64, now time.Time, period time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	d := g.device(id)
	if len(d.bins) == 0 || now.Sub(d.bins[len(d.bins)-1].start) >= max(period, storeLag)/16 {
		d.bins = append(d.bins, bin{start: now})
	}
	newest := &d.bins[len(d.bins)-1]
	newest.last = now
	newest.bytes += bytes
	newest.files++
}

// correct replaces the file system figures of disks by the estimate. It takes
// them as a new poll if the period has passed, or if poll is set.
func (g *gauge) correct(disks []monitor.Disk, now time.Time, period time.Duration, poll bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for i := range disks {
		disk := &disks[i]
		if !disk.Online {
			continue
		}
		d := g.device(disk.Device)
		// The ticker that drives the polls may come a little early by this clock.
		if age := now.Sub(d.polledAt); poll || age >= period-period/10 || age < 0 {
			d.polledAt, d.used, d.inodesUsed = now, disk.Used, disk.InodesUsed
			d.bins = slices.DeleteFunc(d.bins, func(b bin) bool { return now.Sub(b.last) > max(period, storeLag) })
		}
		disk.Used, disk.InodesUsed = d.used, d.inodesUsed
		for _, b := range d.bins {
			disk.Used -= b.bytes
			disk.InodesUsed -= b.files
		}
	}
}
