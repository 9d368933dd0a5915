package catalog

import (
	"container/heap"
	"iter"
	"path"

	"pfcfs/monitor"
)

// Oldest yields the files of a directory that have a copy on disk (or on
// monitor.AllDisks), least recently used first. No lock is held during a yield,
// so the caller may change the catalog; a file used meanwhile may come again.
func (c *Catalog) Oldest(disk int, dir string, recursive bool) iter.Seq[File] {
	return c.merged(disk, func(add func(*tree)) {
		if dir == "/" && recursive {
			for number, t := range c.disks {
				if disk == monitor.AllDisks || disk == number {
					add(t)
				}
			}
			return
		}
		var descend func(*directory)
		descend = func(d *directory) {
			add(d.byAge)
			if recursive {
				for _, child := range d.children {
					descend(child)
				}
			}
		}
		if d := c.dirs[dir]; d != nil {
			descend(d)
		}
	})
}

// merged yields the files on disk from the trees that choose adds.
func (c *Catalog) merged(disk int, choose func(add func(*tree))) iter.Seq[File] {
	return func(yield func(File) bool) {
		fronts := c.fronts(choose)
		var previous entry
		for len(fronts) > 0 {
			f, at, ok := c.advance(&fronts)
			// A file on two disks is at the front of both their trees.
			if !ok || (at.dir == previous.dir && at.name == previous.name) {
				continue
			}
			previous = at
			if f.OnDisk(disk) && !yield(f) {
				return
			}
		}
	}
}

// OnDisk says whether the file has a copy on disk, or on monitor.AllDisks.
func (f File) OnDisk(disk int) bool {
	for _, c := range f.Copies {
		if c.ID != 0 && (disk == monitor.AllDisks || c.Disk == disk) {
			return true
		}
	}
	return false
}

// front is a place in a tree. It holds a copy of the entry there, which stays
// a valid key when the entry itself moves.
type front struct {
	tree *tree
	at   entry
}

// seek moves to the first entry after the present place.
func (f *front) seek() (found bool) {
	f.tree.AscendGreaterOrEqual(&f.at, func(e *entry) bool {
		if found = older(&f.at, e); found {
			f.at = *e
		}
		return !found
	})
	return found
}

// merge is a heap of fronts, the oldest on top.
type merge []*front

func (m merge) Len() int           { return len(m) }
func (m merge) Less(i, j int) bool { return older(&m[i].at, &m[j].at) }
func (m merge) Swap(i, j int)      { m[i], m[j] = m[j], m[i] }
func (m *merge) Push(f any)        { *m = append(*m, f.(*front)) }
func (m *merge) Pop() any          { *m = (*m)[:len(*m)-1]; return nil }

func (c *Catalog) fronts(choose func(add func(*tree))) (fronts merge) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	choose(func(t *tree) {
		if e, ok := t.Min(); ok {
			fronts = append(fronts, &front{tree: t, at: *e})
		}
	})
	heap.Init(&fronts)
	return fronts
}

// advance takes the oldest front's entry, if it is still in that place.
func (c *Catalog) advance(fronts *merge) (f File, at entry, ok bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	top := (*fronts)[0]
	at = top.at
	e, ok := top.tree.Get(&top.at)
	if ok {
		f = e.unpack()
		f.Path = path.Join(e.dir.path, e.name)
	}
	if top.seek() {
		heap.Fix(fronts, 0)
	} else {
		heap.Pop(fronts)
	}
	return f, at, ok
}

// OldestOn is Oldest for all files that have a copy on one of the disks.
func (c *Catalog) OldestOn(disks []int) iter.Seq[File] {
	return c.merged(monitor.AllDisks, func(add func(*tree)) {
		for _, disk := range disks {
			add(c.disks[disk])
		}
	})
}
