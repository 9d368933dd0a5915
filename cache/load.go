package cache

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/internal/index"
	"pfcfs/cache/internal/record"
)

// load reads the volume's headers into the catalog. After a crash it also
// walks the data files, since some hold more than was recorded.
func (v *volume) load() error {
	_, err := v.index.Get(record.CleanKey)
	if errors.Is(err, index.ErrNotFound) {
		v.crashed.Store(true)
		v.littered.Store(true)
	} else if err != nil {
		return err
	}
	if err := v.adoptAll(v.ctx, record.Headers); err != nil {
		return err
	}
	if v.littered.Load() {
		if found, err := v.sweep(v.ctx, false); err != nil {
			v.pauseWrites(err)
		} else if found.Orphans > 0 {
			v.cache.log.Warn().Str("dir", v.slot.dir).Int64("files", found.Orphans).Int64("bytes", found.OrphanBytes).
				Msg("removed data files that the index does not know, after a crash or the loss of the index")
		}
	}
	v.slot.size.CompareAndSwap(0, v.setCapacity())
	if v.cache.placing != nil {
		v.cache.placing.resize()
	}
	v.delete(record.CleanKey)
	_ = v.awaitFlush(v.ctx) // a failure pauses writes until the mark is gone
	v.mu.Lock()
	v.dropped = nil
	v.mu.Unlock()
	close(v.loaded)
	nudge(v.cache.pressure)
	return nil
}

func (v *volume) adoptAll(ctx context.Context, prefix []byte) error {
	return v.index.Scan(ctx, prefix, func(key, value []byte) error {
		header, err := record.DecodeHeader(key, value)
		if err != nil {
			v.cache.damageLog.Warn().Str("dir", v.slot.dir).Err(err).Msg("dropping an index record")
			v.delete(bytes.Clone(key))
			v.littered.Store(true)
			return nil
		}
		v.adopt(header)
		return nil
	})
}

// lookAhead brings a path into the catalog before the loaders reach it.
func (c *Cache) lookAhead(path string) {
	for _, s := range c.slots {
		if v := s.volume.Load(); v != nil && !isClosed(v.loaded) && !v.dir.Stalled() {
			_ = v.adoptAll(v.ctx, record.HeadersOf(path)) // at worst the file is fetched again
		}
	}
}

// adopt makes a stored data file known. Disks are filled independently, so the
// path may have another version or a copy in the same tier: the newer version
// stays, and of two copies the larger.
func (v *volume) adopt(h record.Header) {
	c := v.cache
	c.clock.pass(max(h.LastAccess, int64(h.ID)))
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	v.mu.Lock()
	_, dropped := v.dropped[h.ID]
	late := v.dropped == nil
	v.mu.Unlock()
	if dropped || late || v.gone.Load() {
		return
	}
	f := c.table.files[h.Path]
	if f == nil {
		entry, known := c.catalog.Get(h.Path)
		if !known {
			v.adoptFirst(h)
			return
		}
		f = c.newFile(entry)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	same := f.fingerprint == h.Fingerprint && f.blockSize == h.BlockSize
	switch held := f.replicas[v.slot.tier]; {
	case held != nil && held.id == h.ID && held.volume == v:
	case same && (held == nil || (held.seal == 0 && held.allocated < h.Allocated)):
		if held != nil {
			c.tasks.run(f.drop(held))
		}
		v.ledger.Restore(h.Allocated)
		f.replicas[v.slot.tier] = &replica{file: f, volume: v, id: h.ID, seal: h.Seal, allocated: h.Allocated}
		f.lastAccess, f.accesses = max(f.lastAccess, h.LastAccess), max(f.accesses, h.Accesses)
		f.publish(restored, 0)
	case !same && f.refs == 0 && h.LastAccess > f.lastAccess:
		f.detach()
		f.idle()
		delete(c.table.files, h.Path)
		v.adoptFirst(h)
	default:
		v.ledger.Restore(h.Allocated)
		loser := &replica{volume: v, id: h.ID, allocated: h.Allocated}
		v.unlist(h.Path, h.ID)
		c.tasks.run(func() { loser.destroy(record.ChunkKeys(h.ID, blocksIn(h.Info.Size, h.BlockSize))) })
	}
}

// adoptFirst adds the only known copy of a path.
func (v *volume) adoptFirst(h record.Header) {
	entry := catalog.File{
		Path: h.Path, Size: h.Info.Size, Fingerprint: h.Fingerprint, BlockSize: h.BlockSize,
		Created: h.Created, LastAccess: h.LastAccess, Accesses: h.Accesses,
	}
	entry.Copies[v.slot.tier] = catalog.Copy{ID: h.ID, Seal: h.Seal, Bytes: h.Allocated, Disk: v.slot.number}
	v.ledger.Restore(h.Allocated)
	v.cache.publish(entry, restored, 0)
}

// clock gives Unix nanoseconds that never repeat or go back, also past those
// of earlier runs. They serve as access times and as ids of data files.
type clock struct{ last atomic.Int64 }

func (c *clock) now() int64 {
	for {
		last := c.last.Load()
		if now := max(time.Now().UnixNano(), last+1); c.last.CompareAndSwap(last, now) {
			return now
		}
	}
}

func (c *clock) pass(moment int64) {
	for last := c.last.Load(); moment > last && !c.last.CompareAndSwap(last, moment); {
		last = c.last.Load()
	}
}
