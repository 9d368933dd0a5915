package cache

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"

	"golang.org/x/time/rate"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/internal/disk"
	"pfcfs/cache/internal/record"
	"pfcfs/monitor"
)

// sweepRate is the files per second of a sweep that nothing waits for.
const sweepRate = 5000

// Sweep walks all data files, slowly. It removes those that the index does not
// know and corrects what is counted for the others.
func (c *Cache) Sweep(ctx context.Context) (total monitor.Sweep, err error) {
	for _, v := range c.volumes() {
		if !isClosed(v.loaded) {
			continue
		}
		found, failure := v.sweep(ctx, true)
		total.Files, total.Corrected = total.Files+found.Files, total.Corrected+found.Corrected
		total.Orphans, total.OrphanBytes = total.Orphans+found.Orphans, total.OrphanBytes+found.OrphanBytes
		err = errors.Join(err, failure)
	}
	return total, err
}

func (v *volume) sweep(ctx context.Context, slowly bool) (found monitor.Sweep, err error) {
	v.sweeping.Lock()
	defer v.sweeping.Unlock()
	littered := v.littered.Swap(false)
	defer func() {
		if err != nil && littered {
			v.littered.Store(true)
		}
	}()
	var limit *rate.Limiter
	if slowly {
		limit = rate.NewLimiter(sweepRate, sweepRate)
	}
	// A data file in use is in the catalog, or unlisted before or after the
	// walk over it, or younger than the walk.
	c := v.cache
	began, known := uint64(c.clock.now()), v.unlistedIDs()
	for entry := range c.catalog.Oldest(v.slot.number, "/", true) {
		if err := throttle(ctx, limit, 1); err != nil {
			return found, err
		}
		held := entry.Copies[v.slot.tier]
		known = append(known, held.ID)
		found.Files++
		if corrected, err := v.correct(entry.Path, held); err != nil {
			return found, err
		} else if corrected {
			found.Corrected++
		}
	}
	known = append(known, v.unlistedIDs()...)
	slices.Sort(known)
	keep := func(id uint64) bool {
		_, listed := slices.BinarySearch(known, id)
		return listed || (id >= began && id <= uint64(c.clock.now())) || v.gone.Load()
	}
	for shard := range disk.Shards {
		files, bytes, err := v.dir.Sweep(shard, keep)
		found.Orphans, found.OrphanBytes = found.Orphans+files, found.OrphanBytes+bytes
		if err := errors.Join(err, ctx.Err()); err != nil {
			return found, err
		}
	}
	return found, v.index.Scan(ctx, record.Chunks, func(key, _ []byte) error {
		if !keep(record.ChunkOwner(key)) {
			v.delete(bytes.Clone(key))
		}
		return nil
	})
}

func (v *volume) unlistedIDs() []uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Collect(maps.Keys(v.unlisted))
}

// correct compares a copy with its data file, and says whether it was counted wrongly.
func (v *volume) correct(path string, held catalog.Copy) (bool, error) {
	state, err := v.dir.StatData(held.ID)
	missing := errors.Is(err, fs.ErrNotExist)
	if !missing && (err != nil || state.Allocated == held.Bytes) {
		return false, err
	}
	f := v.cache.take(path)
	if f == nil {
		return false, nil
	}
	defer f.release()
	_ = f.load() // the corrected header can be written only if it can be read
	f.mu.Lock()
	r := f.replicas[v.slot.tier]
	f.mu.Unlock()
	if r == nil || r.id != held.ID {
		return false, nil
	}
	if missing {
		r.missing()
		return true, v.dir.Present()
	}
	changed, _ := r.recount(0) // it may have been removed just now
	f.mu.Lock()
	defer f.mu.Unlock()
	if changed && !r.dead {
		r.markDirty()
	}
	return changed, nil
}
