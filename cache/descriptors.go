package cache

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// descriptors keeps open data files to a share of the process's limit, so that
// connections to the origin can always be made.
type descriptors struct {
	limit int64
	open  atomic.Int64
	lent  chan struct{} // a token for each one that is open for a single read
}

// maxLent is how many descriptors reads may borrow beyond the limit.
const maxLent = 8

func descriptorLimit() int64 {
	limit := unix.Rlimit{Cur: 1024}
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // the usual limit stands in
	return int64(min(limit.Cur, 1<<30)) / 2
}

func (d *descriptors) acquire() bool {
	if d.open.Add(1) > d.limit {
		d.release()
		return false
	}
	return true
}

func (d *descriptors) release() { d.open.Add(-1) }

func (d *descriptors) giveBack() { <-d.lent }

// plentiful says whether a descriptor may be kept for a file that nobody uses.
func (d *descriptors) plentiful() bool { return d.open.Load() <= min(d.limit/8, 256) }
