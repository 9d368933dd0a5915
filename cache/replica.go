package cache

import (
	"context"
	"errors"
	"io/fs"

	"pfcfs/cache/internal/disk"
	"pfcfs/cache/internal/index"
	"pfcfs/cache/internal/record"
)

var (
	errDropped       = errors.New("the cached copy was dropped")
	errNoDescriptors = errors.New("too many cached files are open")
)

// replica is a file's data file on one tier. The file's lock guards it.
type replica struct {
	file   *file
	volume *volume
	id     uint64

	blocks *record.BlockMap // nil until loaded
	data   *disk.File       // nil until needed
	seal   uint64

	// The ledger is charged with both. Slack covers what the file system
	// allocates only when it writes the data out, such as extent blocks.
	allocated, slack int64

	dead     bool // no longer the file's
	dirty    bool // in the volume's queue
	flushing bool
	written  bool // since the last flush began

	writes, forgotten int64 // how many writes have begun, and blocks were found damaged
}

// count returns the number of blocks known to be held. A nil replica has none.
func (r *replica) count() int64 {
	switch {
	case r == nil:
		return 0
	case r.blocks != nil:
		return r.blocks.Count()
	case r.seal != 0:
		return r.file.blockCount()
	}
	return 0
}

func (r *replica) holds(index int64) bool {
	if r == nil || r.blocks == nil {
		return false
	}
	_, held := r.blocks.Sum(index)
	return held
}

func (r *replica) header() record.Header {
	f := r.file
	return record.Header{
		Path: f.path, ID: r.id, Info: f.info, Fingerprint: f.fingerprint, BlockSize: f.blockSize,
		Allocated: r.allocated, Seal: r.seal, Created: f.created, LastAccess: f.lastAccess, Accesses: f.accesses,
	}
}

// load reads the block map, and the file's description if nobody has given it.
func (r *replica) load() error {
	f, v := r.file, r.volume
	if v.dir.Stalled() {
		return disk.ErrStalled
	}
	blocks := record.NewBlockMap(r.id)
	err := errors.Join(r.describe(), v.index.Scan(v.ctx, record.ChunksOf(r.id), func(key, value []byte) error {
		return blocks.Load(key, value, f.blockCount())
	}))
	if errors.Is(err, record.ErrMalformed) || errors.Is(err, index.ErrNotFound) {
		r.lose(err)
		return nil
	} else if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	r.blocks = blocks
	if blocks.Count() < f.blockCount() {
		r.unseal()
	}
	r.sealSoon()
	return nil
}

func (r *replica) describe() error {
	f := r.file
	f.mu.Lock()
	described := f.described
	f.mu.Unlock()
	if described {
		return nil
	}
	key := record.HeaderKey(f.path, r.id)
	value, err := r.volume.index.Get(key)
	if err != nil {
		return err
	}
	header, err := record.DecodeHeader(key, value)
	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil && !f.described {
		f.info, f.described = header.Info, true
	}
	return err
}

// descriptor returns the open data file. The caller has a reference to the file.
func (r *replica) descriptor() (*disk.File, error) {
	r.file.mu.Lock()
	data := r.data
	r.file.mu.Unlock()
	if data != nil {
		return data, nil
	}
	data, _, err := r.inspect()
	return data, err
}

// inspect returns the open data file and its present state. A data file that
// somebody deleted is given up.
func (r *replica) inspect() (data *disk.File, state disk.State, err error) {
	r.file.mu.Lock()
	data, dead := r.data, r.dead
	r.file.mu.Unlock()
	switch {
	case dead:
		return nil, state, errDropped
	case data != nil:
		state, err = data.State()
	default:
		data, state, err = r.open()
	}
	if err == nil && !state.Linked {
		err = fs.ErrNotExist
	}
	if errors.Is(err, fs.ErrNotExist) {
		if r.isDead() {
			return nil, state, errDropped // since the look above, so the unlink is ours
		}
		r.missing()
	}
	return data, state, err
}

func (r *replica) isDead() bool {
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	return r.dead
}

func (r *replica) open() (*disk.File, disk.State, error) {
	f, descriptors := r.file, &r.file.cache.descriptors
	if !descriptors.acquire() {
		return nil, disk.State{}, errNoDescriptors
	}
	data, state, err := r.volume.dir.OpenData(r.id)
	if err != nil {
		descriptors.release()
		return nil, state, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if r.data == nil && !r.dead {
		r.data = data
		return data, state, nil
	}
	data.Close(descriptors.release)
	if r.dead {
		return nil, state, errDropped
	}
	return r.data, state, nil
}

// borrow opens the data file for one read, when no descriptor can be kept. The
// origin, which would have to serve the block otherwise, may be down.
func (r *replica) borrow(ctx context.Context) (*disk.File, error) {
	descriptors := &r.file.cache.descriptors
	select {
	case descriptors.lent <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	data, _, err := r.volume.dir.OpenData(r.id)
	if err != nil {
		descriptors.giveBack()
	}
	if errors.Is(err, fs.ErrNotExist) {
		r.missing()
	}
	return data, err
}

// closeDescriptor is for a file without references.
func (r *replica) closeDescriptor() {
	if r.data != nil {
		r.data.CloseLinked(r.file.cache.descriptors.release)
		r.data = nil
	}
}

func (r *replica) retireDescriptor() {
	if r.data != nil {
		r.file.retired, r.data = append(r.file.retired, r.data), nil
	}
}

// missing gives up a data file that is not there, unless the whole directory
// is away and may come back with it.
func (r *replica) missing() {
	switch v := r.volume; {
	case v.dir.Present() != nil:
	case v.crashed.Load() && !isClosed(v.loaded):
		r.discard() // the crash came between an unlink and its record
	default:
		r.lose(errors.New("the data file was deleted"))
	}
}

// discard drops a replica without calling that damage.
func (r *replica) discard() {
	f := r.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if !r.dead {
		f.cache.tasks.run(f.drop(r))
	}
}

// lose drops a replica that cannot be used, and counts its blocks as damaged.
func (r *replica) lose(reason error) {
	f := r.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if !r.dead {
		r.countDamage(max(r.count(), 1), reason)
		f.cache.tasks.run(f.drop(r))
	}
}

// standing says whether a block is held, and how many have been forgotten so far.
func (r *replica) standing(index int64) (held bool, forgotten int64) {
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	return !r.dead && r.holds(index), r.forgotten
}

// damaged forgets one block, which the next reader then fetches again. It
// refuses if the count from standing is out of date.
func (r *replica) damaged(index, forgotten int64, reason error) bool {
	r.file.mu.Lock()
	defer r.file.mu.Unlock()
	if r.forgotten != forgotten {
		return false
	}
	if !r.dead && r.blocks.Clear(index) {
		r.forgotten++
		r.unseal()
		r.markDirty()
		r.countDamage(1, reason)
	}
	return true
}

func (r *replica) countDamage(blocks int64, reason error) {
	f, c := r.file, r.file.cache
	f.visit.damaged += blocks
	c.counters.damaged.Add(blocks)
	c.monitor.Damage(f.path, blocks)
	c.damageLog.Warn().Str("path", f.path).Str("dir", r.volume.slot.dir).Int64("blocks", blocks).Err(reason).
		Msg("damaged cached data dropped")
}

// recount asks the disk what the data file takes, releases up to slack bytes of
// the slack, and says whether the figure was wrong.
func (r *replica) recount(slack int64) (changed bool, err error) {
	f := r.file
	f.writeMu.Lock()
	defer f.writeMu.Unlock()
	state, err := r.volume.dir.StatData(r.id)
	if err != nil {
		return false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if r.dead {
		return false, nil
	}
	growth, slack := state.Allocated-r.allocated, min(slack, r.slack)
	r.allocated, r.slack = state.Allocated, r.slack-slack
	r.volume.ledger.Adjust(growth - slack)
	f.publish(stored, 0)
	return growth != 0, nil
}

// destroy unlinks a dropped replica's data file and deletes its chunks.
func (r *replica) destroy(chunks [][]byte) {
	v := r.volume
	if v.gone.Load() {
		return // the directory may be another process's by now
	}
	if err := v.dir.Remove(r.id); err != nil {
		v.littered.Store(true)
		v.pauseWrites(err)
	}
	v.ledger.Adjust(-r.allocated - r.slack)
	v.delete(chunks...)
	v.settle(r.id)
}
