package cache

import (
	"context"
	"errors"
	"sync"
	"time"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/internal/disk"
	"pfcfs/cache/internal/record"
	"pfcfs/cache/origin"
	"pfcfs/monitor"
)

// fetchGrace lets requests in flight finish after a file's last close. Cutting
// one short costs its connection.
const fetchGrace = 250 * time.Millisecond

// file is one version of a path while something works on it.
type file struct {
	cache       *Cache
	path        string
	size        int64
	blockSize   int64
	fingerprint uint64

	loadMu  sync.Mutex // one reader of the index at a time
	writeMu sync.Mutex // a change to a data file and its accounting go together

	mu        sync.Mutex
	refs      int // everything that may do I/O: users, fetches, the writer, moves
	users     int // those who want its bytes: handles and warms
	detached  bool
	described bool // info is known
	info      origin.Info

	created, lastAccess, accesses int64

	replicas [len(tiers)]*replica
	retired  []*disk.File // of dropped replicas; a reader may still have them

	// While it has users:
	fetching    context.Context
	endFetching context.CancelFunc
	noCache     bool
	visit       visit

	blocks map[int64]*block
	ahead  readAhead
	writer writer
}

// newFile builds a file from its catalog entry.
func (c *Cache) newFile(entry catalog.File) *file {
	f := &file{
		cache: c, path: entry.Path, size: entry.Size, blockSize: entry.BlockSize, fingerprint: entry.Fingerprint,
		created: entry.Created, lastAccess: entry.LastAccess, accesses: entry.Accesses,
	}
	f.writer.landing = hdd
	if c.placing == nil {
		f.writer.landing = c.fastest()
	}
	for t, held := range entry.Copies {
		if held.ID != 0 {
			f.replicas[t] = &replica{
				file: f, volume: c.slots[held.Disk].volume.Load(), id: held.ID, seal: held.Seal, allocated: held.Bytes,
			}
		}
	}
	return f
}

func (f *file) blockCount() int64 { return blocksIn(f.size, f.blockSize) }

func blocksIn(size, blockSize int64) int64 { return size/blockSize + min(size%blockSize, 1) }

func (f *file) blockLength(index int64) int64 { return min(f.blockSize, f.size-index*f.blockSize) }

// use adds a user. The file is locked.
func (f *file) use() {
	if f.users++; f.users == 1 {
		f.noCache = matches(f.cache.rules.Load().NoCache, f.path)
	}
}

// fetchContext returns the context of fetches, which ends soon after the last
// user has left. The file is locked.
func (f *file) fetchContext() context.Context {
	if f.fetching == nil {
		f.fetching, f.endFetching = context.WithCancel(f.cache.ctx)
	}
	return f.fetching
}

// leave takes a user away. The file is locked.
func (f *file) leave() {
	if f.users--; f.users > 0 {
		return
	}
	f.ahead.stop()
	if f.fetching != nil {
		time.AfterFunc(fetchGrace, f.endFetching)
		f.fetching, f.endFetching = nil, nil
	}
	for _, b := range f.blocks {
		b.review()
	}
	for _, r := range f.replicas {
		if r != nil {
			r.volume.ledger.Hope()
		}
	}
}

// idle lets go of descriptors, and of all that a detached file has. The file is
// locked and has no references.
func (f *file) idle() {
	for _, r := range f.replicas {
		if r == nil {
			continue
		}
		if f.detached {
			f.cache.tasks.run(f.drop(r))
		} else if !r.dirty || !f.cache.descriptors.plentiful() {
			r.closeDescriptor() // a dirty one goes with the flush; until then it serves the next open
		}
	}
	for _, data := range f.retired {
		data.Close(f.cache.descriptors.release)
	}
	f.retired = nil
}

// detach takes a displaced version out of the catalog and the index. Its data
// stays for those who have it open. The file and the table are locked.
func (f *file) detach() {
	for _, r := range f.replicas {
		if r != nil {
			r.volume.unlist(f.path, r.id) // first, or a sweep could find it nowhere
		}
	}
	f.cache.publish(catalog.File{Path: f.path}, purged, 0)
	f.detached = true
}

// remove takes a replica off the file. The file is locked.
func (f *file) remove(r *replica, why change) {
	r.dead = true
	r.retireDescriptor()
	f.replicas[r.volume.slot.tier] = nil
	f.publish(why, 0)
}

// drop discards a replica. The file is locked; the function returned frees the
// space, and is to be called when it is not.
func (f *file) drop(r *replica) (destroy func()) {
	r.volume.unlist(f.path, r.id)
	f.remove(r, purged)
	if r.blocks != nil {
		chunks := r.blocks.Keys()
		return func() { r.destroy(chunks) }
	}
	return func() { r.destroy(record.ChunkKeys(r.id, f.blockCount())) }
}

// forget lets go of the replica on a volume that is set aside.
func (f *file) forget(v *volume) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if r := f.replicas[v.slot.tier]; r != nil && r.volume == v {
		f.remove(r, restored)
	}
}

// change is the reason why an entry of the catalog changes.
type change int

const (
	stored change = iota
	purged
	restored // the data was, or stays, on its disk
)

// publish brings the catalog up to date. The file is locked.
func (f *file) publish(why change, written int64) {
	if f.detached {
		return
	}
	entry := catalog.File{
		Path: f.path, Size: f.size, Fingerprint: f.fingerprint, BlockSize: f.blockSize,
		Created: f.created, LastAccess: f.lastAccess, Accesses: f.accesses,
	}
	for t, r := range f.replicas {
		if r != nil {
			entry.Copies[t] = catalog.Copy{ID: r.id, Seal: r.seal, Bytes: r.allocated, Disk: r.volume.slot.number}
		}
	}
	f.cache.publish(entry, why, written)
}

// publish is the one way into the catalog, so that the monitor's usage always
// equals it.
func (c *Cache) publish(entry catalog.File, why change, written int64) {
	before := c.catalog.Put(entry)
	stBlocks := (entry.Bytes(monitor.AllDisks) - before.Bytes(monitor.AllDisks)) / 512
	var files int64
	if entry.Cached() && !before.Cached() {
		files = 1
	} else if before.Cached() && !entry.Cached() {
		files = -1
	}
	if stBlocks == 0 && files == 0 && written == 0 {
		return
	}
	switch dir, _ := catalog.Split(entry.Path); why {
	case stored:
		c.monitor.Store(entry.Path, stBlocks, written, files > 0)
	case restored:
		c.monitor.Restore(dir, stBlocks, files)
	case purged:
		c.monitor.Purge(dir, -stBlocks, -files)
		if files < 0 {
			c.history.forget(entry.Path)
		}
	}
}

// touch makes the file the most recently used. It is locked.
func (f *file) touch() {
	f.lastAccess = f.cache.clock.now()
	f.publish(stored, 0)
	for _, r := range f.replicas {
		if r != nil {
			r.markDirty()
		}
	}
}

// load reads from the index what the catalog lacks: the description and the
// block maps. A replica whose map cannot be read is passed over for now.
func (f *file) load() (err error) {
	if len(f.unloaded()) == 0 {
		return nil
	}
	f.loadMu.Lock()
	defer f.loadMu.Unlock()
	for _, r := range f.unloaded() {
		err = errors.Join(err, r.load())
	}
	return err
}

func (f *file) unloaded() (replicas []*replica) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.replicas {
		if r != nil && r.blocks == nil {
			replicas = append(replicas, r)
		}
	}
	return replicas
}

// holder returns the fastest replica that has a block, other than those in
// avoid. The file is locked.
func (f *file) holder(index int64, avoid tierSet) (*replica, uint32) {
	for t, r := range f.replicas {
		if r != nil && r.blocks != nil && !avoid[t] {
			if sum, held := r.blocks.Sum(index); held {
				return r, sum
			}
		}
	}
	return nil, 0
}

type tierSet [len(tiers)]bool

// storedBlocks counts the blocks that any replica holds. The file is locked.
func (f *file) storedBlocks() int64 {
	fast, slow := f.replicas[ssd], f.replicas[hdd]
	count := max(fast.count(), slow.count())
	if count == f.blockCount() || fast == nil || slow == nil || fast.blocks == nil || slow.blocks == nil {
		return count
	}
	return fast.blocks.Union(slow.blocks)
}

// complete says whether every block is on some disk. The file is locked.
func (f *file) complete() bool {
	total := f.blockCount()
	return f.replicas[ssd].count()+f.replicas[hdd].count() >= total && f.storedBlocks() == total
}

// bytesIn returns the bytes in count blocks, of which the last of the file may be one.
func (f *file) bytesIn(count int64, withLast bool) int64 {
	if withLast && count > 0 {
		return (count-1)*f.blockSize + f.blockLength(f.blockCount()-1)
	}
	return count * f.blockSize
}
