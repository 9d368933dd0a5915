package fs

import (
	"maps"
	"slices"
	"sync"
)

// handleTable numbers open files or directories for the kernel.
type handleTable[T any] struct {
	mu   sync.RWMutex
	open map[uint64]T
	last uint64
}

func (t *handleTable[T]) add(handle T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]T{}
	}
	t.last++
	t.open[t.last] = handle
	return t.last
}

func (t *handleTable[T]) get(id uint64) T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.open[id]
}

func (t *handleTable[T]) remove(id uint64) T {
	t.mu.Lock()
	defer t.mu.Unlock()
	handle := t.open[id]
	delete(t.open, id)
	return handle
}

func (t *handleTable[T]) removeAll() []T {
	t.mu.Lock()
	defer t.mu.Unlock()
	handles := slices.Collect(maps.Values(t.open))
	clear(t.open)
	return handles
}

func (t *handleTable[T]) len() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return len(t.open)
}
