package placement

import "iter"

type rank struct {
	score float32
	entry int32
}

// before breaks ties by place in the history, so that plans repeat.
func (r rank) before(other rank) bool {
	return r.score > other.score || (r.score == other.score && r.entry > other.entry)
}

// ranking is a set of scored files. A cycle's budget covers few of them, so it
// is kept as a heap and never sorted.
type ranking []rank

// descending yields the ranks best first, and consumes them.
func (r ranking) descending() iter.Seq[rank] {
	return func(yield func(rank) bool) {
		for i := len(r)/2 - 1; i >= 0; i-- {
			r.sink(i)
		}
		for len(r) > 0 && yield(r[0]) {
			r[0] = r[len(r)-1]
			r = r[:len(r)-1]
			r.sink(0)
		}
	}
}

func (r ranking) sink(i int) {
	for child := 2*i + 1; child < len(r); i, child = child, 2*child+1 {
		if child+1 < len(r) && r[child+1].before(r[child]) {
			child++
		}
		if !r[child].before(r[i]) {
			return
		}
		r[i], r[child] = r[child], r[i]
	}
}
