package cache

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"time"

	"golang.org/x/sys/unix"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/internal/disk"
	"pfcfs/cache/origin"
	"pfcfs/monitor"
)

// The reasons why a file stays.
var (
	errOpen     = errors.New("it is open")
	errPinned   = errors.New("it is pinned")
	errLastCopy = errors.New("it may be the last copy")
)

// Oldest yields the files of a directory that are on a disk (or on
// monitor.AllDisks), least recently used first.
func (c *Cache) Oldest(disk int, dir string, recursive bool) iter.Seq[monitor.File] {
	return func(yield func(monitor.File) bool) {
		for entry := range c.catalog.Oldest(disk, dir, recursive) {
			if !yield(c.describe(entry, disk)) {
				return
			}
		}
	}
}

// File describes a file that is on a disk (or on monitor.AllDisks).
func (c *Cache) File(disk int, path string) (monitor.File, bool) {
	entry, _ := c.catalog.Get(path)
	if !entry.OnDisk(disk) {
		return monitor.File{}, false
	}
	return c.describe(entry, disk), true
}

func (c *Cache) describe(entry catalog.File, disk int) monitor.File {
	return monitor.File{
		Path: entry.Path, Size: entry.Size, Bytes: entry.Bytes(disk),
		Created: time.Unix(0, entry.Created), LastAccess: time.Unix(0, entry.LastAccess), Accesses: entry.Accesses,
		Open: c.table.busy(entry.Path), Pinned: c.pins.covers(entry.Path),
	}
}

// Holding returns what a directory has in the cache.
func (c *Cache) Holding(dir string) monitor.Holding { return c.catalog.Holding(dir) }

// Subdirectories returns the sorted names of the directories in dir that hold something.
func (c *Cache) Subdirectories(dir string) []string { return c.catalog.Subdirectories(dir) }

// Pressure fires as the disks fill, and when a writer finds no room.
func (c *Cache) Pressure() <-chan struct{} { return c.pressure }

// Removable says why a file must stay: it is open, pinned or a last copy.
func (c *Cache) Removable(ctx context.Context, path string) error {
	if err := c.inUse(path, c.table.busy(path)); err != nil {
		return err
	}
	return c.confirmAtOrigin(ctx, path)
}

func (c *Cache) inUse(path string, open bool) error {
	if c.pins.covers(path) {
		return errPinned
	} else if open {
		return errOpen
	}
	return nil
}

// confirmAtOrigin returns an error for a complete file under keep_last_copy,
// unless the origin says now that it holds that version.
func (c *Cache) confirmAtOrigin(ctx context.Context, path string) error {
	ours, kept, err := c.keptCopy(path)
	if err == nil && kept {
		var theirs origin.Info
		if theirs, err = c.origin.Stat(ctx, path); err == nil && theirs.Version != ours.Version {
			err = errors.New("the origin has another version")
		}
	}
	if err != nil {
		return fmt.Errorf("%w: %s", errLastCopy, err.Error())
	}
	return nil
}

// Remove frees what a file takes on one disk, moving SSD data to the HDD if
// there is one, or else drops it from monitor.AllDisks. It refuses what
// Removable refuses.
func (c *Cache) Remove(ctx context.Context, disk int, path string) (freed int64, err error) {
	f := c.take(path)
	if f == nil {
		return 0, fs.ErrNotExist
	}
	defer f.release()
	if err := c.inUse(path, c.table.busy(path)); err != nil {
		return 0, err
	}
	moved := false
	if c.placing != nil && disk != monitor.AllDisks && c.slots[disk].tier == ssd {
		moved = f.handDown(ctx)
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if !moved {
		if err := c.confirmAtOrigin(ctx, path); err != nil {
			return 0, err
		}
	}
	return f.dropFrom(disk)
}

// handDown demotes the file and says whether the HDD then has all that the SSD has.
func (f *file) handDown(ctx context.Context) bool {
	if matches(f.cache.rules.Load().KeepLastCopy, f.path) && f.load() == nil {
		// What the HDD has already is not copied, and may be about to become the only copy.
		f.mu.Lock()
		slow := f.replicas[hdd]
		f.mu.Unlock()
		if slow != nil {
			if _, _, err := slow.verify(ctx, f.cache.placing.moves); err != nil {
				return false
			}
		}
	}
	if f.demote(ctx) != nil {
		return false
	}
	_, left, err := f.lacking(hdd, allBlocks) // the HDD may have failed meanwhile
	return err == nil && len(left) == 0
}

// dropFrom drops the replicas on a disk unless the file has come into use.
func (f *file) dropFrom(number int) (freed int64, err error) {
	var destroy []func()
	f.mu.Lock()
	err = f.cache.inUse(f.path, f.users > 0)
	for _, r := range f.replicas {
		if err != nil || r == nil || !r.volume.onDisk(number) {
			continue
		}
		// A disk that cannot unlink would lose its records and keep its data.
		if problem := r.volume.problem(); errors.Is(problem, unix.EROFS) || errors.Is(problem, disk.ErrStalled) {
			err = problem
			continue
		}
		freed += r.allocated + r.slack
		destroy = append(destroy, f.drop(r))
	}
	f.mu.Unlock()
	for _, free := range destroy {
		free()
	}
	return freed, err
}

// Eviction is the outcome of Evict.
type Eviction struct {
	Files int64  `json:"files"`
	Bytes int64  `json:"bytes"`
	Kept  []Kept `json:"kept"` // the first thousand
}

// Kept is a file that could not be evicted.
type Kept struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// releaseLag is how long Evict waits, in all, for files that look open. The
// kernel tells of a close only after the program has gone on.
const releaseLag = 300 * time.Millisecond

// Evict drops a file or a tree from all disks.
func (c *Cache) Evict(ctx context.Context, path string) (Eviction, error) {
	if err := c.awaitLoaded(ctx); err != nil {
		return Eviction{}, err
	}
	result, patience := Eviction{Kept: []Kept{}}, time.Now().Add(releaseLag)
	for path := range c.cachedUnder(path) {
		for c.table.busy(path) && time.Now().Before(patience) && pause(ctx, releaseLag/30) {
		}
		freed, err := c.removeWhole(ctx, path)
		result.Bytes += freed
		switch {
		case ctx.Err() != nil:
			return result, ctx.Err()
		case err == nil:
			result.Files++
		case !errors.Is(err, fs.ErrNotExist) && len(result.Kept) < maxListed:
			result.Kept = append(result.Kept, Kept{Path: path, Reason: err.Error()})
		}
	}
	return result, nil
}

// removeWhole removes a file together with the blocks on their way to a disk.
// A purge cannot wait for those: they may be waiting for the purge.
func (c *Cache) removeWhole(ctx context.Context, path string) (freed int64, err error) {
	if f := c.take(path); f != nil {
		defer f.release()
		if err := f.awaitWrites(ctx); err != nil {
			return 0, err
		}
	}
	return c.Remove(ctx, monitor.AllDisks, path)
}

// dropDelivered removes a file under the buffer rule that was read in full.
func (c *Cache) dropDelivered(path string) {
	_, _ = c.removeWhole(c.ctx, path) // one that must stay is left to the purge
}
