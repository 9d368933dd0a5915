package cache

import (
	"container/list"
	"sync"
	"time"

	"pfcfs/cache/internal/memory"
)

// abandonedAfter is how long a block that is on no disk waits for its reader
// before another file's prefetch may take its buffer.
const abandonedAfter = 10 * time.Second

// purpose is why a block is fetched.
type purpose int

const (
	forReader purpose = iota
	forPrefetch
	forWarm
)

// block is a block in memory. It is in its file's table from the moment it is
// claimed, which makes every other reader wait for the same fetch.
type block struct {
	file    *file
	index   int64
	purpose purpose
	data    []byte
	ready   chan struct{}
	err     error // set before ready is closed

	// The file's lock guards the rest.
	refs   int   // the table's, the fetch's, the writer's and each reader's
	served int64 // bytes handed to readers
	queued bool  // for the writer
	onDisk bool

	// idleBlocks' lock guards these.
	list    *list.List
	element *list.Element
	since   time.Time
}

// claim adds a block that is about to be fetched, with a reference for the
// fetch. The file is locked.
func (f *file) claim(index int64, buffer []byte, why purpose) *block {
	b := &block{
		file: f, index: index, purpose: why, data: buffer[:f.blockLength(index)],
		ready: make(chan struct{}), refs: 2,
	}
	if f.blocks == nil {
		f.blocks = map[int64]*block{}
	}
	f.blocks[index] = b
	if why != forWarm {
		f.trimFresh()
		f.visit.fetched(index, int64(len(b.data)), why)
	}
	return b
}

// lacks says whether a block would have to be fetched. The file is locked.
func (f *file) lacks(index int64, avoid tierSet) bool {
	if f.blocks[index] != nil {
		return false
	}
	r, _ := f.holder(index, avoid)
	return r == nil
}

func (b *block) unref() {
	if b.refs--; b.refs == 0 {
		b.file.cache.pool.Release(b.data)
	}
}

// unlist takes the block out of its file's table. The file is locked.
func (b *block) unlist() {
	if f := b.file; f.blocks[b.index] == b {
		delete(f.blocks, b.index)
		f.cache.idle.move(b, nil)
		b.unref()
	}
}

// review decides whether a block that has arrived stays in memory. The file is locked.
func (b *block) review() {
	f, c := b.file, b.file.cache
	if f.blocks[b.index] != b || b.queued || !isClosed(b.ready) {
		return
	}
	switch {
	case f.users == 0 || b.purpose == forWarm || b.served >= int64(len(b.data)):
		b.unlist()
	case !b.onDisk && b.served == 0:
		c.idle.move(b, &c.idle.unread)
	case !b.onDisk:
		c.idle.move(b, &c.idle.spare)
	case b.purpose == forPrefetch && c.pool.Used() < c.options.Memory/4:
		// Its reader is about to come, and is spared a read and a checksum.
		c.idle.move(b, &c.idle.spare)
	default:
		b.unlist()
	}
}

// idleBlocks lists, oldest first, the blocks in memory that nothing is working on.
type idleBlocks struct {
	mu     sync.Mutex
	spare  list.List // on a disk too, or read at least in part
	unread list.List // would have to be fetched again
}

func (i *idleBlocks) move(b *block, to *list.List) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if b.list == to {
		return
	}
	if b.list != nil {
		b.list.Remove(b.element)
	}
	if b.list = to; to != nil {
		b.element, b.since = to.PushBack(b), time.Now()
	}
}

// reclaim drops one idle block for a request of that class, if there is one to drop.
func (i *idleBlocks) reclaim(class memory.Class) bool {
	b := i.victim(class)
	if b == nil {
		return false
	}
	b.file.mu.Lock()
	defer b.file.mu.Unlock()
	b.unlist()
	return true
}

func (i *idleBlocks) victim(class memory.Class) *block {
	i.mu.Lock()
	defer i.mu.Unlock()
	if oldest := i.spare.Front(); oldest != nil {
		return oldest.Value.(*block)
	}
	if oldest := i.unread.Front(); oldest != nil {
		if b := oldest.Value.(*block); time.Since(b.since) > abandonedAfter {
			return b
		} else if class != memory.Ahead {
			return i.unread.Back().Value.(*block) // the one needed last
		}
	}
	return nil
}
