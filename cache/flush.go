package cache

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"pfcfs/cache/internal/disk"
	"pfcfs/cache/internal/index"
	"pfcfs/cache/internal/record"
)

// flushPeriod bounds what a crash loses.
const flushPeriod = time.Second

// markDirty queues the replica's records for the flusher. The file is locked.
func (r *replica) markDirty() {
	if r.dirty || r.file.detached {
		return
	}
	r.dirty = true
	r.volume.mu.Lock()
	defer r.volume.mu.Unlock()
	r.volume.dirty = append(r.volume.dirty, r)
}

// delete queues the removal of records.
func (v *volume) delete(keys ...[]byte) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, key := range keys {
		v.deletes = append(v.deletes, index.Op{Key: key})
	}
}

// unlist queues the removal of a data file's header. The data file is spared by
// sweeps until it is destroyed.
func (v *volume) unlist(path string, id uint64) {
	v.delete(record.HeaderKey(path, id))
	v.mu.Lock()
	defer v.mu.Unlock()
	v.unlisted[id] = struct{}{}
	if v.dropped != nil {
		v.dropped[id] = struct{}{}
	}
}

// awaitFlush records all that is pending. The flush goes on if ctx ends.
func (v *volume) awaitFlush(ctx context.Context) error {
	select {
	case v.flushing <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	var err error
	done := make(chan struct{})
	go func() {
		if err = v.flush(); err != nil && !v.gone.Load() {
			v.pauseWrites(err)
		}
		<-v.flushing
		close(done)
	}()
	if ended := await(ctx, done); ended != nil {
		return ended
	}
	return err
}

// pending is a replica as it was when a flush began. Only those blocks, and
// only that seal, are covered by the sync that follows.
type pending struct {
	replica *replica
	chunks  []index.Op
	seal    uint64
	slack   int64
	written bool
}

func (v *volume) flush() error {
	v.mu.Lock()
	dirty, deletes := v.dirty, v.deletes
	v.dirty, v.deletes = nil, nil
	v.mu.Unlock()
	if len(dirty) == 0 && len(deletes) == 0 {
		return nil
	}
	batch := make([]pending, len(dirty))
	for i, r := range dirty {
		batch[i] = r.beginFlush()
	}
	err := v.record(batch, deletes)
	if err != nil {
		v.mu.Lock()
		v.deletes = append(v.deletes, deletes...)
		v.mu.Unlock()
	}
	for _, p := range batch {
		p.end(err)
	}
	return err
}

func (r *replica) beginFlush() pending {
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	p := pending{replica: r, seal: r.seal, slack: r.slack, written: r.written}
	r.dirty, r.flushing, r.written = false, true, false
	if r.blocks != nil {
		r.blocks.TakeChanges(func(key, value []byte) { p.chunks = append(p.chunks, index.Op{Key: key, Value: value}) })
	}
	return p
}

func (v *volume) record(batch []pending, ops []index.Op) error {
	var written []uint64
	for _, p := range batch {
		if p.written {
			written = append(written, p.replica.id)
		}
	}
	if len(written) > 0 {
		if err := v.dir.Sync(written); err != nil {
			discardUnsynced(batch, err)
			return err
		}
	}
	for _, p := range batch {
		r, f := p.replica, p.replica.file
		if p.written {
			_, _ = r.recount(p.slack) // a data file that is gone is noticed by its next reader
		}
		f.mu.Lock()
		// A replica dropped after this has its records deleted by the next flush.
		if !r.dead && !f.detached && f.described {
			header := r.header()
			header.Seal = p.seal
			ops = append(append(ops, p.chunks...), index.Op{Key: record.HeaderKey(f.path, r.id), Value: header.Encode()})
		}
		f.mu.Unlock()
	}
	return v.index.Apply(ops)
}

// discardUnsynced gives up the data files of a sync that failed. The kernel
// reports lost writes once, and goes on showing them from memory for a while,
// so neither a second sync nor a seal would prove anything.
func discardUnsynced(batch []pending, failure error) {
	if errors.Is(failure, disk.ErrStalled) || errors.Is(failure, unix.EMFILE) || errors.Is(failure, unix.ENFILE) {
		return // the disk has not said so
	}
	for _, p := range batch {
		if p.written {
			p.replica.discard()
		}
	}
}

// end finishes a flush. After a failure, blocks are tried again; a mere access
// time is given up, so that files do not pile up in memory.
func (p pending) end(failure error) {
	r, f := p.replica, p.replica.file
	f.mu.Lock()
	r.flushing = false
	if f.refs == 0 {
		r.closeDescriptor()
	}
	if failure != nil && !r.dead && (p.written || len(p.chunks) > 0) {
		r.written = r.written || p.written
		r.blocks.ChangeAll()
		r.markDirty()
	}
	if !r.dead && !r.written && r.slack > 0 {
		// The data file could not be measured, and the catalog keeps no slack.
		r.volume.ledger.Adjust(-r.slack)
		r.slack = 0
	}
	f.mu.Unlock()
	f.retire()
}
