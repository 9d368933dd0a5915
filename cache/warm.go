package cache

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"pfcfs/cache/origin"
	"pfcfs/monitor"
)

const (
	warmRequest  = 4 << 20
	warmRequests = 16 // of one file at once
	// warmAttempts allows for blocks that were another's to fetch and were not stored.
	warmAttempts = 3
)

// Warm stores all of a file, on the named tier or, with "", wherever misses
// land. It calls progress, one call at a time, with each further number of
// bytes that is there, those cached before included.
func (c *Cache) Warm(ctx context.Context, path string, on monitor.Tier, progress func(bytes int64)) error {
	if on != "" && !c.hasTier(tierNamed(on)) {
		return fmt.Errorf("there is no %s tier", on)
	}
	info, _, err := c.Stat(ctx, path)
	if err != nil {
		return err
	}
	if !info.Mode.IsRegular() {
		return errors.New("not a regular file")
	}
	if err := c.awaitLoaded(ctx); err != nil {
		return err
	}
	landing := c.fastest()
	if on != "" {
		landing = tierNamed(on)
	} else if c.placing != nil {
		landing = hdd // the policy stages what jobs turn out to read
	}
	f := c.acquire(path, info)
	defer f.release()
	f.mu.Lock()
	f.use()
	f.writer.landing, f.writer.patience = landing, c.options.Timeout
	noCache := f.noCache
	f.touch()
	f.mu.Unlock()
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.writer.patience = 0
		f.leave()
	}()
	if noCache {
		return errNoCache
	}
	if err := f.fill(ctx, progress); err != nil || on == "" || c.placing == nil {
		return err
	}
	return f.copyTo(ctx, landing, allBlocks, c.options.Timeout)
}

// fill fetches and stores the blocks that no tier has.
func (f *file) fill(ctx context.Context, progress func(bytes int64)) error {
	if err := f.load(); err != nil {
		return err
	}
	var reporting sync.Mutex
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(warmRequests)
	step := min(max(warmRequest/f.blockSize, 1), int64(f.largestRequest()))
	for first := int64(0); first < f.blockCount() && running.Err() == nil; first += step {
		group.Go(func() error {
			end := min(first+step, f.blockCount())
			if err := f.fillPart(running, first, end); err != nil || progress == nil {
				return err
			}
			reporting.Lock()
			defer reporting.Unlock()
			progress(f.bytesIn(end-first, end == f.blockCount()))
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

func (f *file) fillPart(ctx context.Context, first, end int64) error {
	via, _ := f.cache.linkTo(f.path)
	for attempt := 0; ; attempt++ {
		absent, refused := f.absent(first, end)
		switch {
		case len(absent) == 0:
			return nil
		case attempt > 0 && refused != nil:
			return refused
		case attempt == warmAttempts:
			return ErrNoRoom
		}
		buffers, err := f.awaitTurn(ctx, via, len(absent))
		if err != nil {
			return err
		}
		f.mu.Lock()
		f.launch(f.claimLacking(absent, buffers, forWarm), func() { <-via.turns })
		var coming []*block
		for _, index := range absent {
			if b := f.blocks[index]; b != nil {
				coming = append(coming, b)
			}
		}
		f.mu.Unlock()
		for _, b := range coming {
			if err := await(ctx, b.ready); err != nil {
				return err
			} else if b.err != nil && !errors.Is(b.err, errAbandoned) {
				return b.err
			}
		}
		if err := f.awaitWrites(ctx); err != nil {
			return err
		}
	}
}

// absent lists the blocks in a span that are on no disk, and says why the last
// write was refused. Blocks in memory that were not stored are let go, so that
// they are fetched anew.
func (f *file) absent(first, end int64) (indexes []int64, refused error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for index := first; index < end; index++ {
		if r, _ := f.holder(index, tierSet{}); r != nil {
			continue
		}
		indexes = append(indexes, index)
		if b := f.blocks[index]; b != nil && isClosed(b.ready) && !b.queued {
			b.unlist()
		}
	}
	if f.detached {
		return indexes, origin.ErrChanged
	}
	return indexes, f.writer.refused
}

// Room returns how much a warm can hope to keep on a tier or, with "", where
// it would land: the capacity, less what pinned files take.
func (c *Cache) Room(on monitor.Tier) int64 {
	t := hdd
	if on == monitor.SSD || (on == "" && !c.hasTier(hdd)) {
		t = ssd
	}
	room, pinned := c.capacity(t), c.pins.get()
	for pin := range pinned.paths {
		for path := range c.cachedUnder(pin) {
			if nearest, _ := pinned.cover(path); nearest == pin {
				entry, _ := c.catalog.Get(path)
				room -= entry.Copies[t].Bytes
			}
		}
	}
	return max(room, 0)
}
