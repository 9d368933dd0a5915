package cache

import (
	"context"
	"iter"

	"pfcfs/cache/placement"
	"pfcfs/monitor"
)

// PurgeMark is where a purge begins on one disk.
type PurgeMark struct {
	Cached int64 // bytes in the cache directory
	Used   int64 // bytes in use on its file system
}

// SetPurgeMarks tells placement how full it may let the SSDs get, lest a purge
// undo its work. marks answers by disk number and is asked about once a second.
// Without it, a purge is taken to begin at 95% of a disk's size.
func (c *Cache) SetPurgeMarks(marks func() []PurgeMark) {
	if c.placing != nil {
		c.placing.askMarks.Store(&marks)
		c.placing.refreshMarks()
	}
}

func (p *placing) refreshMarks() {
	if ask := p.askMarks.Load(); ask != nil {
		p.marks.Store(new((*ask)()))
	}
}

// ssdFree returns what the SSDs can take while staying a hundredth of their
// size short of a purge.
func (c *Cache) ssdFree() (free int64) {
	marks := c.placing.marks.Load()
	for _, v := range c.volumes() {
		if v.slot.tier != ssd || v.problem() != nil {
			continue
		}
		figures := v.ledger.Figures()
		room := figures.Capacity - figures.Capacity/20 - figures.Used
		// A disk that was away when the marks were last asked for has none.
		if marks != nil && v.slot.number < len(*marks) && (*marks)[v.slot.number].Used > 0 {
			mark, polled := (*marks)[v.slot.number], figures.Polled
			room = min(mark.Cached-figures.Used, mark.Used-(polled.Total-polled.Available))
		}
		free += max(min(room-figures.Capacity/100, v.ledger.Room()), 0)
	}
	return free
}

// tierView shows the catalog to the planner. The catalog knows how much each
// tier has of a file, but not which blocks, nor which of them jobs have read.
type tierView struct {
	cache    *Cache
	exact    map[string]int64 // what staging a file would write, where that was counted
	doubtful []string         // files whose estimates the last plan relied on
}

func (t *tierView) Free() int64 { return t.cache.ssdFree() }

func (t *tierView) Held(path string) (size, fast, slow int64) {
	entry, _ := t.cache.catalog.Get(path)
	fast = min(entry.Copies[ssd].Bytes, entry.Size)
	slow, counted := t.exact[path]
	if !counted {
		// A partly staged file most likely has all it needs, so it must not crowd a plan.
		if slow = min(entry.Copies[hdd].Bytes, entry.Size-fast); fast > 0 && slow > 0 {
			t.doubtful = append(t.doubtful, path)
		}
	}
	return entry.Size, fast, slow
}

func (t *tierView) Residents() iter.Seq[monitor.File] {
	return func(yield func(monitor.File) bool) {
		c := t.cache
		var disks []int
		for _, s := range c.slots {
			if s.tier == ssd {
				disks = append(disks, s.number)
			}
		}
		for entry := range c.catalog.OldestOn(disks) {
			if !yield(c.describe(entry, entry.Copies[ssd].Disk)) {
				return
			}
		}
	}
}

func (t *tierView) Resident(path string) (monitor.File, bool) {
	entry, _ := t.cache.catalog.Get(path)
	if entry.Copies[ssd].ID == 0 {
		return monitor.File{}, false
	}
	return t.cache.describe(entry, entry.Copies[ssd].Disk), true
}

// doubt adds the files that a plan would stage by an estimate.
func (t *tierView) doubt(moves []placement.Move) {
	for _, move := range moves {
		if _, counted := t.exact[move.Path]; !counted && move.To == monitor.SSD && !move.Whole {
			t.doubtful = append(t.doubtful, move.Path)
		}
	}
}

// count replaces the estimates of the doubtful files.
func (t *tierView) count(ctx context.Context) {
	for _, path := range t.doubtful {
		if _, counted := t.exact[path]; !counted && ctx.Err() == nil {
			t.exact[path] = t.cache.stageable(path)
		}
	}
}

// stageable is the bytes that jobs have read and only the HDD has.
func (c *Cache) stageable(path string) (bytes int64) {
	f := c.take(path)
	if f == nil {
		return 0
	}
	defer f.release()
	_, blocks, _ := f.lacking(ssd, usedBlocks) // what cannot be loaded cannot be staged
	for _, index := range blocks {
		bytes += f.blockLength(index)
	}
	return bytes
}
