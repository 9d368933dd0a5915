package simulate

import "hash/maphash"

// recentIDs finds the files that a replay has lately handled. Policies and the
// purge mostly ask about those, and in a large trace a lookup in its map of all
// paths waits for memory several times.
type recentIDs struct {
	trace *Trace
	seed  maphash.Seed
	slots [1 << 15]struct {
		path string
		id   int32
	}
}

func newRecentIDs(trace *Trace) *recentIDs { return &recentIDs{trace: trace, seed: maphash.MakeSeed()} }

func (r *recentIDs) slot(path string) uint64 {
	return maphash.String(r.seed, path) % uint64(len(r.slots))
}

func (r *recentIDs) note(id int32) {
	path := r.trace.files[id].path
	slot := &r.slots[r.slot(path)]
	slot.path, slot.id = path, id
}

func (r *recentIDs) find(path string) (id int32, known bool) {
	if slot := &r.slots[r.slot(path)]; slot.path == path && path != "" {
		return slot.id, true
	}
	if id, known = r.trace.ids[path]; known {
		r.note(id)
	}
	return id, known
}
