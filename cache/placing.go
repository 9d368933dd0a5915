package cache

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"pfcfs/cache/placement"
	"pfcfs/monitor"
)

const (
	// placementFile keeps the write budget, announcements and history.
	placementFile = "placement"
	savePeriod    = 5 * time.Minute
	// planRounds bounds how often a plan is made again with exact byte counts.
	planRounds = 4
)

// placing connects the planner to the cache.
type placing struct {
	cache *Cache
	moves *rate.Limiter
	cycle chan struct{} // a lock that can be given up on

	askMarks atomic.Pointer[func() []PurgeMark]
	marks    atomic.Pointer[[]PurgeMark] // its last answer

	mu        sync.Mutex
	planner   *placement.Planner
	open      map[string]openFile
	changed   bool
	announced bool  // since the last save
	spent     int64 // since the last save
	saved     time.Time
}

// newPlacing returns nil unless there are both tiers.
func newPlacing(c *Cache) *placing {
	if !c.hasTier(ssd) || !c.hasTier(hdd) {
		return nil
	}
	p := &placing{cache: c, moves: newLimiter(c.options.MoveRate), cycle: make(chan struct{}, 1), saved: time.Now(), open: map[string]openFile{}}
	config := placement.Config{Policy: c.options.Policy, Capacity: c.capacity(ssd), WriteBudget: c.options.WriteBudget}
	p.planner = placement.New(config, time.Now())
	var newest time.Time
	// Every disk has a copy, but that of a disk that was away is old.
	for _, v := range c.volumes() {
		state, err := v.dir.ReadFile(placementFile)
		if err != nil {
			continue
		}
		saved := placement.New(config, time.Now())
		if err := saved.UnmarshalBinary(state); err != nil {
			c.log.Warn().Str("dir", v.slot.dir).Err(err).Msg("the saved write budget could not be read")
		} else if saved.Time().After(newest) {
			p.planner, newest = saved, saved.Time()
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
	p.update(func(now time.Time) {
		landing = tierNamed(p.planner.Opened(path, size, free, now))
		file := p.open[path]
		p.open[path] = openFile{size, file.opens + 1, file.reported}
	})
	return landing
}

func (p *placing) closed(record monitor.CloseRecord) {
	p.update(func(now time.Time) {
		if reported := p.open[record.Path].reported; reported > 0 {
			// The other opens keep their share of the bytes.
			rest := max(1, record.Opens-reported)
			share := func(count int64) int64 {
				return int64(math.Round(float64(count) * float64(rest) / float64(record.Opens)))
			}
			record = monitor.CloseRecord{
				Path: record.Path, Size: record.Size, Opens: rest, KernelOpens: share(record.KernelOpens),
				BytesHit: share(record.BytesHit + record.BytesMissed + record.BytesBypassed),
			}
		}
		delete(p.open, record.Path)
		p.planner.Closed(record, now)
	})
}

// openFile counts the opens of a file since it was last closed by all.
type openFile struct{ size, opens, reported int64 }

// reportOpen tells the planner of all but one of the opens of files that are
// still open. The busiest files are always open somewhere, and would otherwise
// never be heard of. p.mu is held.
func (p *placing) reportOpen(now time.Time) {
	for path, file := range p.open {
		if opens := file.opens - 1 - file.reported; opens > 0 {
			p.open[path] = openFile{file.size, file.opens, file.reported + opens}
			p.planner.Closed(monitor.CloseRecord{Path: path, Size: file.size, Opens: opens, KernelOpens: opens}, now)
		}
	}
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
	due := p.changed && (p.spent > much || p.announced || time.Since(p.saved) > savePeriod)
	p.mu.Unlock()
	if due {
		p.save()
	}
}

func (p *placing) save() {
	p.mu.Lock()
	p.planner.Budget(time.Now()) // dates the state
	state, err := p.planner.MarshalBinary()
	p.changed, p.announced, p.spent, p.saved = false, false, 0, time.Now()
	p.mu.Unlock()
	for _, v := range p.cache.volumes() {
		if err == nil {
			_ = v.dir.WriteFile(placementFile, state) // the flusher reports a disk that takes no writes
		}
	}
}

// Expect announces one upcoming read of each path, for the policy to stage.
// With one tier, or a policy that takes no notice of announcements, the files
// are fetched in the background instead.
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
		if c.placing == nil || !c.options.Policy.UsesAnnouncements() {
			c.expected.add(path)
			continue
		}
		var noted bool
		c.placing.update(func(now time.Time) {
			noted, c.placing.announced = c.placing.planner.Expect(path, sizes[i], now), true
		})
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
	p.refreshMarks()
	p.mu.Lock()
	p.reportOpen(time.Now())
	due := p.planner.Due(time.Now())
	p.mu.Unlock()
	if due {
		_, _ = p.place(c.ctx, false) // fails only when the cache closes
	}
}

// Place ranks files for the SSD and, unless dryRun, moves the chosen ones. A
// move that failed is returned as not chosen, with the reason.
func (c *Cache) Place(ctx context.Context, dryRun bool) ([]placement.Move, error) {
	if !dryRun {
		if err := c.expected.wait(ctx); err != nil {
			return nil, err
		}
	}
	if c.placing == nil {
		return nil, nil
	}
	c.placing.refreshMarks()
	return c.placing.place(ctx, dryRun)
}

func (p *placing) place(ctx context.Context, dryRun bool) ([]placement.Move, error) {
	c := p.cache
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
	moves := p.plan(ctx, dryRun)
	var missing int64 // room that the plan counts on and that was not made
	for i, move := range moves {
		if dryRun || !move.Chosen {
			continue
		}
		var err error
		if move.To == monitor.SSD && missing > 0 {
			missing, err = missing-move.Bytes, errors.New("the room for it could not be made")
		} else if err = c.carryOut(ctx, move); err != nil && move.To == monitor.HDD {
			missing += move.Bytes
		}
		if ctx.Err() != nil {
			break
		} else if err != nil {
			moves[i].Chosen, moves[i].Reason = false, err.Error()
		}
	}
	return moves, ctx.Err()
}

// plan makes a plan on the catalog's estimates, counts the blocks of the files
// that it turns on, and plans again. Counting reads the index, which must not
// happen under the lock that every open takes.
func (p *placing) plan(ctx context.Context, dryRun bool) (moves []placement.Move) {
	p.update(p.reportOpen)
	view := &tierView{cache: p.cache, exact: map[string]int64{}}
	for round, settled := 1, false; !settled; round++ {
		p.update(func(now time.Time) {
			view.doubtful = nil
			moves = p.planner.Plan(view, now)
			view.doubt(moves)
			if settled = len(view.doubtful) == 0 || round == planRounds; settled && !dryRun {
				p.planner.Ran(now)
			}
		})
		if !settled {
			view.count(ctx)
		}
	}
	return moves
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
