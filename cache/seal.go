package cache

import "time"

// ctimeTick is longer than the step of a coarse ctime. A write that follows a
// change within one step could leave the ctime as it was.
const ctimeTick = 20 * time.Millisecond

// sealSoon queues a replica that is complete and may be passed through. The file is locked.
func (r *replica) sealSoon() {
	f, c := r.file, r.file.cache
	if r.seal == 0 && r.count() == f.blockCount() && r.volume.slot.tier == c.fastest() && !c.options.VerifyAlways {
		c.seals.add(f.path)
	}
}

// passable returns the replica that an open may be passed through to, if its
// seal turns out to hold. The file is locked.
func (f *file) passable() *replica {
	r := f.replicas[f.cache.fastest()]
	// Only reads that reach us can show that a buffer was delivered.
	if r == nil || r.seal == 0 || f.cache.options.VerifyAlways || f.visit.buffer {
		return nil
	}
	return r
}

// unseal stops new opens from being passed through. The file is locked.
func (r *replica) unseal() { r.setSeal(0) }

func (r *replica) setSeal(seal uint64) {
	if f := r.file; r.seal != seal && !r.dead {
		r.seal = seal
		f.publish(stored, 0)
		r.markDirty()
	}
}

// seal checks every block of a complete data file, between two looks at its
// state. Our own writes prove nothing: another program may have changed the
// file between two of them.
func (f *file) seal() {
	c := f.cache
	f.mu.Lock()
	r := f.replicas[c.fastest()]
	sealable := func() bool { return r != nil && r.seal == 0 && r.blocks != nil && r.count() == f.blockCount() }
	if !sealable() {
		f.mu.Unlock()
		return
	}
	writes := r.writes
	f.mu.Unlock()

	data, before, err := r.inspect()
	if err == nil && before.Size > f.size && data.Truncate(f.size) == nil {
		before, err = data.State()
	}
	if err != nil {
		return
	}
	if age := time.Since(before.Changed); age >= 0 && age < ctimeTick {
		// Sleeping here would hold the queue to a hundred small files a second.
		c.seals.addAfter(ctimeTick-age, f.path)
		return
	}
	if _, damaged, err := r.verify(c.ctx, nil); err != nil || damaged > 0 {
		return
	}
	after, err := data.State()
	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil && after.Seal == before.Seal && after.Size == f.size && r.writes == writes && sealable() {
		r.setSeal(after.Seal)
	}
}
