package simulate

import "iter"

// lru orders files by last use, as a ring. File id is at id+1, and place 0 is
// the head. A file outside the ring points at itself.
type lru []struct{ older, newer int32 }

func newLRU(files int) lru {
	l := make(lru, files+1)
	for i := range l {
		l[i].older, l[i].newer = int32(i), int32(i)
	}
	return l
}

func (l lru) remove(id int32) {
	at := id + 1
	link := l[at]
	l[link.older].newer, l[link.newer].older = link.newer, link.older
	l[at].older, l[at].newer = at, at
}

// touch makes a file the newest.
func (l lru) touch(id int32) {
	l.remove(id)
	at, newest := id+1, l[0].older
	l[at].older, l[at].newer = newest, 0
	l[newest].newer, l[0].older = at, at
}

// oldest yields the files in order. The one just yielded may be removed.
func (l lru) oldest() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for at := l[0].newer; at != 0; {
			next := l[at].newer
			if !yield(at-1) || next == at {
				return
			}
			at = next
		}
	}
}
