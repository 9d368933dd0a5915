package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"pfcfs/cache/internal/disk"
	"pfcfs/cache/internal/record"
)

const (
	// roomPatience is how long a fetched block waits for a purge to make room.
	roomPatience = 2 * time.Second
	largestWrite = 2 << 20
)

var (
	errNoCache  = errors.New("it falls under no_cache")
	errReplaced = errors.New("the file has a newer version")
)

// writer stores a file's fetched blocks behind its readers. Queued blocks keep
// their buffers, so a slow disk slows fetching down only once memory is full.
type writer struct {
	landing tier
	queue   []*block
	running bool
	refused error // why the last write stored nothing
	// patience replaces roomPatience while a warm wants the file stored.
	patience time.Duration

	queued, finished int64
	progress         chan struct{} // closed when finished grows
}

// enqueue hands a block to the writer, unless it is not to be stored. The file is locked.
func (f *file) enqueue(b *block) {
	w := &f.writer
	if r, _ := f.holder(b.index, tierSet{}); r != nil || f.noCache || f.detached {
		return
	}
	b.queued = true
	b.refs++
	w.queue = append(w.queue, b)
	w.queued++
	if !w.running {
		w.running = true
		f.refs++
		f.cache.tasks.run(f.drain)
	}
}

func (f *file) drain() {
	defer f.release()
	w := &f.writer
	f.mu.Lock()
	defer f.mu.Unlock()
	for len(w.queue) > 0 {
		batch := w.queue
		w.queue = nil
		slices.SortFunc(batch, func(a, b *block) int { return cmp.Compare(a.index, b.index) })
		for rest := batch; len(rest) > 0; {
			count := neighbours(rest, func(b *block) int64 { return b.index }, f.largestWrite())
			f.land(rest[:count])
			rest = rest[count:]
		}
		w.finished += int64(len(batch))
		if w.progress != nil {
			close(w.progress)
			w.progress = nil
		}
	}
	w.running = false
}

// neighbours counts the leading items whose indexes follow one another, up to limit.
func neighbours[T any](items []T, index func(T) int64, limit int) int {
	count := 1
	for count < min(len(items), limit) && index(items[count]) == index(items[count-1])+1 {
		count++
	}
	return count
}

// largestWrite returns the most blocks to write at once: few enough that the
// room a purge leaves on the smallest disk takes them.
func (f *file) largestWrite() int {
	bytes := min(largestWrite, f.cache.options.Memory/8)
	for _, s := range f.cache.slots {
		if size := s.size.Load(); size > 0 {
			bytes = min(bytes, size/32)
		}
	}
	return int(max(bytes/f.blockSize, 1))
}

// land stores neighbouring blocks on their tier, or else on the other. The file
// is locked, but not meanwhile.
func (f *file) land(blocks []*block) {
	c, w := f.cache, &f.writer
	landing, patience := w.landing, cmp.Or(w.patience, roomPatience)
	f.mu.Unlock()
	s := stripe{first: blocks[0].index}
	for _, b := range blocks {
		s.add(b.data, record.Sum(b.data))
	}
	var err error
	if c.placing == nil {
		err = f.write(c.ctx, landing, s, patience)
	} else {
		err = f.writeToEither(c.ctx, landing, s, patience)
	}
	f.mu.Lock()
	w.refused = err
	for _, b := range blocks {
		if b.queued, b.onDisk = false, err == nil; b.onDisk {
			f.visit.toDisk += int64(len(b.data))
		}
		if slow := f.replicas[hdd]; b.served > 0 && slow.holds(b.index) {
			slow.blocks.Use(b.index)
			slow.markDirty()
		}
		b.review()
		b.unref()
	}
	if err == nil && f.complete() {
		c.checksums.add(f.path)
	}
}

// writeToEither prefers one tier. Only the HDD is worth waiting for, and misses
// never push the SSD to the point of a purge while the HDD takes them.
func (f *file) writeToEither(ctx context.Context, landing tier, s stripe, patience time.Duration) error {
	if landing == ssd && f.cache.ssdFree() >= s.bytes && f.write(ctx, ssd, s, 0) == nil {
		return nil
	}
	err := f.write(ctx, hdd, s, patience)
	if err != nil && !errors.Is(err, ErrNoRoom) {
		return f.write(ctx, ssd, s, patience)
	}
	return err
}

// stripe is neighbouring blocks with their checksums.
type stripe struct {
	first int64
	data  [][]byte
	sums  []uint32
	bytes int64
}

func (s *stripe) add(data []byte, sum uint32) {
	s.data, s.sums, s.bytes = append(s.data, data), append(s.sums, sum), s.bytes+int64(len(data))
}

// write stores a stripe on a tier, waiting for room as long as a purge makes
// progress within patience. The caller has a reference to the file.
func (f *file) write(ctx context.Context, t tier, s stripe, patience time.Duration) error {
	for {
		v, reserved, err := f.reserve(ctx, t, s.bytes, patience)
		if err != nil {
			return err
		}
		// The replica may have been dropped, or put elsewhere, during the wait.
		if err = f.writeReserved(v, s, reserved); !errors.Is(err, errDropped) {
			return err
		}
	}
}

// reserve chooses the volume for a write and charges its ledger.
func (f *file) reserve(ctx context.Context, t tier, bytes int64, patience time.Duration) (v *volume, reserved int64, err error) {
	c := f.cache
	var held, slack int64
	f.mu.Lock()
	if r := f.replicas[t]; r != nil {
		v, held, slack = r.volume, r.allocated, r.slack
	}
	f.mu.Unlock()
	if v == nil {
		v, err = c.roomiest(ctx, t)
	} else {
		err = v.writable(ctx)
	}
	if err != nil {
		return nil, 0, err
	}
	figures := v.ledger.Figures()
	unit := figures.Polled.BlockSize
	reserved = (bytes + unit - 1) / unit * unit
	if f.size > 4*unit { // ext4 keeps four extents in the inode
		if reserved += bytes / 256; slack == 0 {
			reserved += unit
		}
	}
	ask := func() { nudge(c.pressure) }
	defer ask()
	// No purge helps a file that fills the disk by itself.
	hopeful := patience > 0 && held+reserved <= figures.Capacity-figures.Capacity/16
	if !v.ledger.Reserve(reserved) && (!hopeful || !v.ledger.Await(ctx, reserved, patience, ask)) {
		return nil, 0, fmt.Errorf("%w: %s is full", ErrNoRoom, v.slot.dir)
	}
	if t == ssd && c.placing != nil && !c.placing.spend(bytes) {
		v.ledger.Adjust(-reserved)
		return nil, 0, fmt.Errorf("%w: the SSD's write budget is spent", ErrNoRoom)
	}
	return v, reserved, nil
}

// roomiest returns the tier's writable volume with the most room.
func (c *Cache) roomiest(ctx context.Context, t tier) (best *volume, err error) {
	err = fmt.Errorf("the %s tier has no working disk", tiers[t])
	for _, v := range c.volumes() {
		if v.slot.tier != t {
			continue
		}
		if problem := v.writable(ctx); problem != nil {
			err = fmt.Errorf("%s: %w", v.slot.dir, problem)
		} else if best == nil || v.ledger.Room() > best.ledger.Room() {
			best = v
		}
	}
	if best == nil {
		return nil, err
	}
	return best, nil
}

func (f *file) writeReserved(v *volume, s stripe, reserved int64) error {
	if err := f.load(); err != nil {
		v.ledger.Adjust(-reserved)
		return err
	}
	f.writeMu.Lock()
	defer f.writeMu.Unlock()
	r, data, err := f.replicaOn(v)
	if err != nil {
		v.ledger.Adjust(-reserved)
		return err
	}
	state, err := data.Write(s.data, s.first*f.blockSize)
	if err != nil {
		v.pauseWrites(err)
	} else if !state.Linked {
		r.missing()
		err = errDiskGone
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if r.dead {
		v.ledger.Adjust(-reserved)
		return cmp.Or(err, errDropped)
	}
	r.written = true
	r.markDirty()
	if err != nil {
		r.slack += reserved // until a flush finds out what was allocated
		if r.count() == 0 {
			f.cache.tasks.run(f.drop(r))
		}
		return err
	}
	r.account(s, state, reserved)
	return nil
}

// account enters a written stripe. The file is locked.
func (r *replica) account(s stripe, state disk.State, reserved int64) {
	f, v := r.file, r.volume
	for i, sum := range s.sums {
		r.blocks.Set(s.first+int64(i), sum)
	}
	r.slack += reserved - (state.Allocated - r.allocated)
	if r.allocated = state.Allocated; r.slack < 0 {
		v.ledger.Adjust(-r.slack)
		r.slack = 0
	}
	f.cache.counters.tiers[v.slot.tier].written.Add(s.bytes)
	f.publish(stored, s.bytes)
	r.sealSoon()
}

// replicaOn returns the replica on a volume ready for a write, creating it if
// the tier has none. writeMu is held.
func (f *file) replicaOn(v *volume) (*replica, *disk.File, error) {
	f.mu.Lock()
	r, detached := f.replicas[v.slot.tier], f.detached
	usable := r != nil && r.volume == v && r.blocks != nil
	if usable {
		r.writes++
		r.unseal()
	}
	f.mu.Unlock()
	switch {
	case detached:
		return nil, nil, errReplaced
	case r == nil:
		return f.createReplica(v)
	case !usable:
		return nil, nil, errDropped
	}
	data, err := r.descriptor()
	return r, data, err
}

func (f *file) createReplica(v *volume) (*replica, *disk.File, error) {
	c := f.cache
	if !c.descriptors.acquire() {
		return nil, nil, errNoDescriptors
	}
	id := v.newID()
	data, err := v.dir.Create(id, f.size)
	if err != nil {
		c.descriptors.release()
		v.settle(id)
		if errors.Is(err, disk.ErrStalled) {
			v.littered.Store(true)
		}
		if !errors.Is(err, unix.EFBIG) { // that is the file's fault, not the disk's
			v.pauseWrites(err)
		}
		return nil, nil, err
	}
	r := &replica{file: f, volume: v, id: id, blocks: record.NewBlockMap(id), data: data}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.detached || v.gone.Load() || f.replicas[v.slot.tier] != nil {
		r.retireDescriptor()
		c.tasks.run(func() { r.destroy(nil) })
		return nil, nil, errDropped
	}
	f.replicas[v.slot.tier] = r
	f.publish(stored, 0)
	v.settle(id)
	return r, data, nil
}

// awaitWrites waits until the blocks queued so far are stored or refused.
func (f *file) awaitWrites(ctx context.Context) error {
	w := &f.writer
	f.mu.Lock()
	for target := w.queued; w.finished < target; f.mu.Lock() {
		if w.progress == nil {
			w.progress = make(chan struct{})
		}
		progress := w.progress
		f.mu.Unlock()
		if err := await(ctx, progress); err != nil {
			return err
		}
	}
	f.mu.Unlock()
	return nil
}
