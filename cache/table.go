package cache

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
	"strconv"
	"sync"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/origin"
)

// table holds the current file of each path that is in use or has records
// still to be flushed. For those paths the catalog follows the file.
type table struct {
	mu    sync.Mutex
	files map[string]*file
}

func (t *table) all() []*file {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.files))
}

// busy says whether a path is open or being fetched.
func (t *table) busy(path string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.files[path]
	if f == nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.users > 0
}

// fingerprint stands for a version of a path at its present source. It is only
// ever compared with others of the same path.
func (c *Cache) fingerprint(path string, version origin.Version) uint64 {
	text := append(append(make([]byte, 0, 256), c.origin.Traits(path).Identity...), 0)
	sum := sha256.Sum256(strconv.AppendInt(append(append(text, version.Tag...), 0), version.Size, 10))
	return binary.BigEndian.Uint64(sum[:])
}

// take returns the file of a path, whatever its version, or nil if nothing of
// it is cached or in use. The caller releases it.
func (c *Cache) take(path string) *file {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	return c.takeLocked(path)
}

// onLoaded makes work for a queue, which is left undone if the file has gone or
// its records cannot be read.
func (c *Cache) onLoaded(work func(*file)) func(path string) {
	return func(path string) {
		if f := c.take(path); f != nil {
			defer f.release()
			if f.load() == nil {
				work(f)
			}
		}
	}
}

func (c *Cache) takeLocked(path string) *file {
	f := c.table.files[path]
	if f == nil {
		entry, cached := c.catalog.Get(path)
		if !cached {
			return nil
		}
		f = c.newFile(entry)
		c.table.files[path] = f
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.refs++
	return f
}

// acquire returns the file of that version of a path, which displaces any
// other. The caller releases it.
func (c *Cache) acquire(path string, info origin.Info) *file {
	fingerprint := c.fingerprint(path, info.Version)
	c.lookAhead(path)
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	f := c.takeLocked(path)
	if f != nil && f.fingerprint != fingerprint {
		f.mu.Lock()
		f.detach()
		f.unref()
		f.mu.Unlock()
		f = nil
	}
	if f == nil {
		now := c.clock.now()
		f = c.newFile(catalog.File{
			Path: path, Size: info.Size, Fingerprint: fingerprint, BlockSize: c.options.BlockSize,
			Created: now, LastAccess: now,
		})
		f.refs = 1
		c.table.files[path] = f
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.info, f.described = info, true
	return f
}

// release gives up a reference.
func (f *file) release() {
	f.mu.Lock()
	last := f.unref()
	f.mu.Unlock()
	if last {
		f.retire()
	}
}

func (f *file) unref() (last bool) {
	if f.refs--; f.refs == 0 {
		f.idle()
	}
	return f.refs == 0
}

// retire takes the file out of the table once the catalog and the index know
// all that it does.
func (f *file) retire() {
	t := &f.cache.table
	t.mu.Lock()
	defer t.mu.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.replicas {
		if r != nil && (r.dirty || r.flushing) {
			return
		}
	}
	if f.refs == 0 && t.files[f.path] == f {
		delete(t.files, f.path)
	}
}
