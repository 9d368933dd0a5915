package cache

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"pfcfs/cache/placement"
	"pfcfs/monitor"
)

const (
	// placementFile keeps the write budget, announcements and history.
	placementFile = "placement"
	savePeriod    = time.Minute
	// ssdFullShare is how far placement fills an SSD: just short of where a
	// purge begins by default.
	ssdFullShare = 0.94
)

// placing connects the planner to the cache.
type placing struct {
	cache *Cache
	moves *rate.Limiter
	cycle chan struct{} // a lock that can be given up on

	mu      sync.Mutex
	planner *placement.Planner
	changed bool
	spent   int64 // since the last save
	saved   time.Time
}

// newPlacing returns nil unless there are both tiers.
func newPlacing(c *Cache) *placing {
	if !c.hasTier(ssd) || !c.hasTier(hdd) {
		return nil
	}
	p := &placing{cache: c, moves: newLimiter(c.options.MoveRate), cycle: make(chan struct{}, 1), saved: time.Now()}
	p.planner = placement.New(placement.Config{
		Policy: c.options.Policy, Capacity: c.capacity(ssd), WriteBudget: c.options.WriteBudget,
	}, time.Now())
	for _, v := range c.volumes() {
		if state, err := v.dir.ReadFile(placementFile); err == nil {
			if err = p.planner.UnmarshalBinary(state); err == nil {
				break
			}
			c.log.Warn().Str("dir", v.slot.dir).Err(err).Msg("the saved write budget could not be read")
		}
	}
	return p
}

// update runs step on the planner.
func (p *placing) update(step func(now time.Time)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.changed = true
	step(time.Now())
}

func (p *placing) opened(path string, size int64) (landing tier) {
	free := p.cache.ssdFree()
	p.update(func(now time.Time) { landing = tierNamed(p.planner.Opened(path, size, free, now)) })
	return landing
}

func (p *placing) closed(record monitor.CloseRecord) {
	p.update(func(now time.Time) { p.planner.Closed(record, now) })
}

func (p *placing) spend(bytes int64) (granted bool) {
	p.update(func(now time.Time) {
		if granted = p.planner.Spend(bytes, now); granted {
			p.spent += bytes
		}
	})
	return granted
}

func (p *placing) resize() {
	capacity := p.cache.capacity(ssd)
	p.update(func(now time.Time) { p.planner.Resize(capacity, now) })
}

func (p *placing) budget() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.planner.Budget(time.Now())
}

// saveIfDue saves often enough that a crash forgets at most a hundredth of the
// SSD's capacity in spending, and a second's worth of writes.
func (p *placing) saveIfDue() {
	much := p.cache.capacity(ssd) / 100
	p.mu.Lock()
	due := p.changed && (p.spent > much || time.Since(p.saved) > savePeriod)
	p.mu.Unlock()
	if due {
		p.save()
	}
}

func (p *placing) save() {
	p.mu.Lock()
	state, err := p.planner.MarshalBinary()
	p.changed, p.spent, p.saved = false, 0, time.Now()
	p.mu.Unlock()
	for _, v := range p.cache.volumes() {
		if err == nil {
			_ = v.dir.WriteFile(placementFile, state) // the flusher reports a disk that takes no writes
		}
	}
}

// ssdFree returns what the SSDs can take before a purge would begin.
func (c *Cache) ssdFree() (free int64) {
	for _, v := range c.volumes() {
		if figures := v.ledger.Figures(); v.slot.tier == ssd && v.problem() == nil {
			free += max(min(int64(float64(figures.Capacity)*ssdFullShare)-figures.Used, v.ledger.Room()), 0)
		}
	}
	return free
}

// tierView shows the catalog to the planner.
type tierView struct{ cache *Cache }

func (t tierView) Free() int64 { return t.cache.ssdFree() }

func (t tierView) Held(path string) (size, fast, slow int64) {
	entry, _ := t.cache.catalog.Get(path)
	fast, slow = min(entry.Copies[ssd].Bytes, entry.Size), min(entry.Copies[hdd].Bytes, entry.Size)
	return entry.Size, fast, min(slow, entry.Size-fast)
}

func (t tierView) Residents() iter.Seq[monitor.File] {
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

// Expect announces one upcoming read of each path. The files are fetched in
// the background, and staged to the SSD if the policy chooses them.
func (c *Cache) Expect(ctx context.Context, paths []string) error {
	sizes := make([]int64, len(paths))
	for i, path := range paths {
		info, _, err := c.Stat(ctx, path)
		if err != nil {
			return fmt.Errorf("%q: %w", path, err)
		} else if !info.Mode.IsRegular() {
			return fmt.Errorf("%q is not a regular file", path)
		}
		sizes[i] = info.Size
	}
	for i, path := range paths {
		if c.placing == nil {
			c.expected.add(path)
			continue
		}
		var noted bool
		c.placing.update(func(now time.Time) { noted = c.placing.planner.Expect(path, sizes[i], now) })
		if !noted {
			return fmt.Errorf("too many reads are awaited already; %d of %d were noted", i, len(paths))
		}
	}
	return nil
}

func (c *Cache) fetchExpected(path string) {
	if err := c.Warm(c.ctx, path, "", nil); err != nil && c.ctx.Err() == nil {
		c.originLog.Warn().Str("path", path).Err(err).Msg("an expected file could not be fetched")
	}
}

func (c *Cache) placeIfDue() {
	p := c.placing
	p.mu.Lock()
	due := p.planner.Due(time.Now())
	p.mu.Unlock()
	if due {
		_, _ = c.Place(c.ctx, false) // fails only when the cache closes
	}
}

// Place ranks files for the SSD and, unless dryRun, moves the chosen ones. A
// move that failed is returned as not chosen, with the reason.
func (c *Cache) Place(ctx context.Context, dryRun bool) ([]placement.Move, error) {
	p := c.placing
	if p == nil {
		return nil, c.expected.wait(ctx)
	}
	if !dryRun {
		select {
		case p.cycle <- struct{}{}:
			defer func() { <-p.cycle }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if err := c.awaitLoaded(ctx); err != nil {
		return nil, err
	}
	var moves []placement.Move
	p.update(func(now time.Time) {
		if moves = p.planner.Plan(tierView{c}, now); !dryRun {
			p.planner.Ran(now)
		}
	})
	for i, move := range moves {
		if dryRun || !move.Chosen {
			continue
		}
		if err := c.carryOut(ctx, move); ctx.Err() != nil {
			return nil, ctx.Err()
		} else if err != nil {
			moves[i].Chosen, moves[i].Reason = false, err.Error()
		}
	}
	return moves, nil
}

func (c *Cache) carryOut(ctx context.Context, move placement.Move) error {
	if move.Whole {
		return c.Warm(ctx, move.Path, move.To, nil)
	}
	if move.To == monitor.HDD {
		entry, _ := c.catalog.Get(move.Path)
		if entry.Copies[ssd].ID == 0 {
			return nil
		}
		_, err := c.Remove(ctx, entry.Copies[ssd].Disk, move.Path)
		return err
	}
	f := c.take(move.Path)
	if f == nil {
		return errors.New("it is no longer cached")
	}
	defer f.release()
	return f.copyTo(ctx, ssd, usedBlocks, 0)
}
