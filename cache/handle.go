package cache

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"time"

	"pfcfs/cache/internal/predict"
	"pfcfs/cache/origin"
	"pfcfs/monitor"
)

// Handle is an open file. It reads one version for as long as it lives, and
// keeps the file from being purged. It is safe for concurrent use.
type Handle struct {
	file    *file
	planner planner
}

// OpenFile opens a version of a file. It fails with origin.ErrChanged if that
// is no longer the current one.
func (c *Cache) OpenFile(ctx context.Context, path string, version origin.Version) (*Handle, error) {
	info, _, err := c.Stat(ctx, path)
	if err != nil {
		return nil, err
	}
	if info.Version != version || !info.Mode.IsRegular() {
		return nil, fmt.Errorf("%s: %w", path, origin.ErrChanged)
	}
	f := c.acquire(path, info)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.use()
	if f.visit.handles++; f.visit.handles == 1 {
		f.visit.began, f.visit.buffer = time.Now(), matches(c.rules.Load().Buffer, path)
		c.counters.openFiles.Add(1)
	}
	return &Handle{file: f}, nil
}

// Backing returns the complete data file, for the kernel to read by itself, if
// its seal holds at this moment; otherwise nil. The file belongs to the handle.
func (h *Handle) Backing() *os.File {
	f := h.file
	f.mu.Lock()
	r := f.passable()
	f.mu.Unlock()
	// The kernel cannot turn to the origin when a disk fails it.
	if r == nil || (r.volume.problem() != nil && !r.volume.dir.Readable(r.id)) {
		return nil
	}
	data, state, err := r.inspect()
	if err != nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if r.dead || r.seal == 0 {
		return nil
	}
	if state.Seal != r.seal {
		r.unseal()
		f.cache.seals.add(f.path)
		return nil
	}
	return data.OS()
}

// Complete says whether all of the file is on disk.
func (h *Handle) Complete() bool {
	f := h.file
	complete := func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.complete()
	}
	return complete() || (f.load() == nil && complete())
}

// KeepPages says whether the kernel may serve this open from pages that it read
// earlier. It may not when the cache needs to see the reads: to fill itself
// again, to place an HDD copy, or to notice that a buffer was delivered.
func (h *Handle) KeepPages() bool {
	f := h.file
	f.mu.Lock()
	defer f.mu.Unlock()
	fast := f.replicas[f.cache.fastest()]
	switch {
	case f.visit.buffer:
		return false
	case f.cache.placing != nil && f.replicas[hdd] != nil:
		return fast.count() == f.blockCount()
	}
	return fast != nil || f.visit.handles > 1
}

// Start counts the open and begins to prefetch. kernelServed says that its
// reads may never reach Read.
func (h *Handle) Start(kernelServed bool) {
	f, c := h.file, h.file.cache
	landing := c.fastest()
	if c.placing != nil {
		landing = c.placing.opened(f.path, f.size)
	}
	f.mu.Lock()
	f.writer.landing = landing
	f.accesses++
	f.visit.opens++
	if kernelServed {
		f.visit.kernelOpens++
	}
	f.touch()
	f.mu.Unlock()
	complete := h.Complete()
	if !complete {
		h.planOpen()
	}
	f.openSiblings(complete, landing)
}

// Read fills p from offset off, short only at the end of the file, and says
// where the bytes came from. If ctx ends, no other reader is affected.
func (h *Handle) Read(ctx context.Context, p []byte, off int64) (int, monitor.Traffic, error) {
	f := h.file
	if off < 0 {
		return 0, monitor.Traffic{}, fs.ErrInvalid
	}
	p = p[:max(min(int64(len(p)), f.size-off), 0)]
	traffic, err := f.read(ctx, p, off, func(waited bool) {
		f.mu.Lock()
		whole := max(f.replicas[ssd].count(), f.replicas[hdd].count()) == f.blockCount()
		f.mu.Unlock()
		if waited || !whole {
			h.planRead(predict.Range{Offset: off, Length: int64(len(p))}, waited)
		}
	})
	if err != nil {
		return 0, traffic, err
	}
	return len(p), traffic, nil
}

// Close ends the handle, which must have no Read running. It never waits.
func (h *Handle) Close() {
	f, c := h.file, h.file.cache
	defer f.release()
	f.mu.Lock()
	var record monitor.CloseRecord
	depth := f.visit.depth()
	if f.visit.handles--; f.visit.handles == 0 {
		c.counters.openFiles.Add(-1)
		if record = f.endVisit(); record.Opens > 0 {
			f.touch()
		}
	}
	f.leave()
	f.mu.Unlock()
	if record.Opens == 0 {
		return
	}
	f.closeSiblings(depth)
	c.monitor.Record(record)
	c.history.add(record)
	if c.placing != nil {
		c.placing.closed(record)
	}
}
