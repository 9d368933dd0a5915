package cache

import (
	"errors"
	"slices"
	"sync"

	"pfcfs/cache/internal/index"
	"pfcfs/cache/internal/record"
	"pfcfs/monitor"
)

// keptAccesses is how many accesses of a cached file are remembered.
const keptAccesses = 20

// history holds the changes to access histories that the index does not have yet.
type history struct {
	saving  sync.Mutex // held while changes are neither here nor in the index
	mu      sync.Mutex
	changes map[string]historyChange
}

type historyChange struct {
	erase bool // what the index has is void
	added []monitor.Access
}

func (h *history) change(path string, edit func(*historyChange)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.changes == nil {
		h.changes = map[string]historyChange{}
	}
	change := h.changes[path]
	edit(&change)
	h.changes[path] = change
}

func (h *history) add(r monitor.CloseRecord) {
	if r.BlocksDone == 0 {
		return // nothing cached, so nothing would ever erase it
	}
	h.change(r.Path, func(change *historyChange) {
		change.added = latest(append(change.added, monitor.Access{
			AttachTime: r.AttachTime, DetachTime: r.DetachTime, Opens: r.Opens,
			Traffic: monitor.Traffic{BytesHit: r.BytesHit, BytesMissed: r.BytesMissed, BytesBypassed: r.BytesBypassed},
		}))
	})
}

func (h *history) forget(path string) {
	h.change(path, func(change *historyChange) { *change = historyChange{erase: true} })
}

func latest(accesses []monitor.Access) []monitor.Access {
	return accesses[max(len(accesses)-keptAccesses, 0):]
}

// joinHistory returns a file's accesses, oldest first, with a change applied.
func (c *Cache) joinHistory(path string, change historyChange) ([]monitor.Access, error) {
	if change.erase {
		return change.added, nil
	}
	value, err := homeIndex{c}.Get(record.HistoryKey(path))
	if errors.Is(err, index.ErrNotFound) {
		err = nil
	}
	return latest(append(record.DecodeHistory(value), change.added...)), err
}

func (c *Cache) accessesOf(path string) []monitor.Access {
	h := &c.history
	h.saving.Lock()
	defer h.saving.Unlock()
	h.mu.Lock()
	change := h.changes[path]
	change.added = slices.Clone(change.added)
	h.mu.Unlock()
	accesses, _ := c.joinHistory(path, change) // the recent ones are better than none
	return accesses
}

// saveHistory writes the changes. While the index fails, they are lost.
func (c *Cache) saveHistory() {
	h := &c.history
	h.saving.Lock()
	defer h.saving.Unlock()
	h.mu.Lock()
	changes := h.changes
	h.changes = nil
	h.mu.Unlock()
	var ops []index.Op
	for path, change := range changes {
		accesses, err := c.joinHistory(path, change)
		if err != nil {
			return
		}
		ops = append(ops, index.Op{Key: record.HistoryKey(path), Value: record.EncodeHistory(accesses)})
	}
	if len(ops) > 0 {
		_ = homeIndex{c}.Apply(ops) // the flusher reports a failing index
	}
}
