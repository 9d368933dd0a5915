package cache

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"pfcfs/cache/internal/record"
	"pfcfs/monitor"
)

// maxListed bounds the paths that a report names.
const maxListed = 1000

// Verification is the outcome of checking cached data against its checksums.
type Verification struct {
	Files         int64    `json:"files"`
	Bytes         int64    `json:"bytes"`
	DamagedBlocks int64    `json:"damaged_blocks"` // dropped, to be fetched again when read
	Damaged       []string `json:"damaged"`        // the first thousand files that had any
}

// Verify checks what is cached of a file or a tree, and drops damaged blocks.
func (c *Cache) Verify(ctx context.Context, path string) (Verification, error) {
	if err := c.awaitLoaded(ctx); err != nil {
		return Verification{}, err
	}
	result := Verification{Damaged: []string{}}
	for path := range c.cachedUnder(path) {
		bytes, damaged, err := c.verifyFile(ctx, path, nil)
		result.Files, result.Bytes, result.DamagedBlocks = result.Files+1, result.Bytes+bytes, result.DamagedBlocks+damaged
		if damaged > 0 && len(result.Damaged) < maxListed {
			result.Damaged = append(result.Damaged, path)
		}
		if err != nil {
			return result, err
		}
	}
	return result, nil
}

// cachedUnder yields the cached files at or below path. Files that are used
// meanwhile cannot keep it going for ever.
func (c *Cache) cachedUnder(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if _, cached := c.catalog.Get(path); cached && !yield(path) {
			return
		}
		began, again := c.clock.now(), map[string]struct{}{}
		for entry := range c.catalog.Oldest(monitor.AllDisks, path, true) {
			if entry.LastAccess > began {
				if _, seen := again[entry.Path]; seen {
					continue
				}
				again[entry.Path] = struct{}{}
			}
			if !yield(entry.Path) {
				return
			}
		}
	}
}

func (c *Cache) verifyFile(ctx context.Context, path string, limit *rate.Limiter) (bytes, damaged int64, err error) {
	f := c.take(path)
	if f == nil {
		return 0, 0, nil
	}
	defer f.release()
	if err := f.load(); err != nil {
		return 0, 0, err
	}
	f.mu.Lock()
	replicas := f.replicas
	f.mu.Unlock()
	for _, r := range replicas {
		if r != nil && err == nil {
			var good, bad int64
			good, bad, err = r.verify(ctx, limit)
			bytes, damaged = bytes+good, damaged+bad
		}
	}
	return bytes, damaged, err
}

// heldBlocks lists the replica's blocks.
func (r *replica) heldBlocks() []int64 {
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	if r.blocks == nil {
		return nil
	}
	return slices.Collect(r.blocks.Blocks())
}

// readBlock checks a block and fills p, which may be empty, from its start. It
// says whether the replica still has the block.
func (r *replica) readBlock(ctx context.Context, index int64, p []byte) (sum uint32, held bool, err error) {
	r.file.mu.Lock()
	sum, held = r.blocks.Sum(index)
	r.file.mu.Unlock()
	if !held {
		return 0, false, nil
	}
	return sum, true, r.read(ctx, index, sum, p, 0)
}

// verify reads every block that the replica holds.
func (r *replica) verify(ctx context.Context, limit *rate.Limiter) (bytes, damaged int64, err error) {
	f, blocks := r.file, r.heldBlocks()
	if _, _, err := r.inspect(); err != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		if errors.Is(err, errDropped) {
			return 0, 0, nil
		} else if r.dead {
			return 0, int64(len(blocks)), nil
		}
		return 0, 0, err
	}
	for _, index := range blocks {
		if err := throttle(ctx, limit, f.blockLength(index)); err != nil {
			return bytes, damaged, err
		}
		_, held, err := r.readBlock(ctx, index, nil)
		switch {
		case errors.Is(err, unix.EIO):
			_, forgotten := r.standing(index)
			r.damaged(index, forgotten, err) // writing a bad sector mends it
			damaged++
		case isDamage(err):
			damaged++
		case errors.Is(err, errDropped):
			return bytes, damaged, nil
		case err != nil:
			return bytes, damaged, err
		case held:
			bytes += f.blockLength(index)
		}
	}
	return bytes, damaged, nil
}

// newLimiter allows a tenth of a second's worth of bytes at once.
func newLimiter(bytesPerSecond int64) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(max(bytesPerSecond/10, record.MinBlockSize), 1<<30)))
}

// throttle waits until bytes may pass. A nil limit lets all pass.
func throttle(ctx context.Context, limit *rate.Limiter, bytes int64) error {
	for ; limit != nil && bytes > 0; bytes -= int64(limit.Burst()) {
		if err := limit.WaitN(ctx, int(min(bytes, int64(limit.Burst())))); err != nil {
			return err
		}
	}
	return ctx.Err()
}

const (
	// scrubFileCost is the least that a file counts against the scrub rate, for its seeks.
	scrubFileCost = 128 << 10
	firstScrub    = 10 * time.Minute
)

// scrub verifies the whole cache again and again, since passthrough checks
// nothing. A pass begins as often as one over a full cache could.
func (c *Cache) scrub() {
	limit := newLimiter(c.options.ScrubRate)
	period := func() time.Duration {
		capacity, _ := c.Space()
		return time.Duration(min(max(capacity/c.options.ScrubRate, 1), 1<<30)) * time.Second
	}
	for next := min(period(), firstScrub); pause(c.ctx, next); {
		began := time.Now()
		for path := range c.cachedUnder("/") {
			bytes, _, _ := c.verifyFile(c.ctx, path, limit) // the disk's trouble is logged where it shows
			if throttle(c.ctx, limit, scrubFileCost-bytes) != nil {
				return
			}
		}
		next = period() - time.Since(began)
	}
}
