package cache

import (
	"context"
	"errors"
	"io"

	"pfcfs/cache/internal/disk"
	"pfcfs/cache/internal/memory"
	"pfcfs/cache/internal/record"
	"pfcfs/monitor"
)

var errChecksum = errors.New("a block does not match its checksum")

// source is where a reader gets one block: from memory, or else from a replica.
type source struct {
	index   int64
	block   *block // with a reference
	replica *replica
	sum     uint32
}

// read fills p, which lies inside the file. It calls located once it has
// started what the first part of p needs, and says whether that has to wait.
func (f *file) read(ctx context.Context, p []byte, off int64, located func(waited bool)) (traffic monitor.Traffic, err error) {
	_ = f.load() // without its map a replica is passed over
	var avoid tierSet
	var space [9]source // enough for a read of 1 MiB with the usual blocks
	for len(p) > 0 {
		first := off / f.blockSize
		last := min((off+int64(len(p))-1)/f.blockSize, first+int64(f.largestRequest())-1)
		sources, waited, err := f.locate(ctx, space[:0], first, last, avoid)
		if err != nil {
			return traffic, err
		}
		if located != nil {
			located(waited)
			located = nil
		}
		n, failed, err := f.collect(ctx, sources, p, off)
		traffic.Add(f.finish(sources, off, int64(n)))
		p, off = p[n:], off+int64(n)
		switch {
		case err == nil:
		case ctx.Err() != nil || f.cache.ctx.Err() != nil:
			return traffic, errors.Join(ctx.Err(), f.cache.ctx.Err())
		case failed.replica != nil:
			// A damaged block is forgotten by now; the rest of that replica is as good as before.
			avoid[failed.replica.volume.slot.tier] = avoid[failed.replica.volume.slot.tier] || !isDamage(err)
		case !errors.Is(err, errAbandoned):
			return traffic, err
		}
	}
	return traffic, nil
}

// locate finds a source for each block and starts fetching those that have none.
func (f *file) locate(ctx context.Context, sources []source, first, last int64, avoid tierSet) (_ []source, waited bool, err error) {
	pool := f.cache.pool
	var buffers [][]byte
	for promoted := false; ; promoted = true {
		f.mu.Lock()
		lacking, firstLacking := 0, int64(0)
		for index := last; index >= first; index-- {
			if f.lacks(index, avoid) {
				lacking, firstLacking = lacking+1, index
			}
		}
		if lacking <= len(buffers) {
			break
		}
		queued := len(f.ahead.queue) > 0
		f.mu.Unlock()
		if queued && !promoted {
			f.promote(firstLacking)
			continue
		}
		// Waiting for memory while holding some could deadlock.
		pool.Release(buffers...)
		if buffers, err = pool.Acquire(ctx, memory.Demand, lacking, f.blockSize); err != nil {
			return nil, false, err
		}
	}
	defer f.mu.Unlock()
	var claimed []*block
	for index := first; index <= last; index++ {
		if f.lacks(index, avoid) {
			claimed = append(claimed, f.claim(index, buffers[len(claimed)], forReader))
		}
		s := source{index: index, block: f.blocks[index]}
		if s.block != nil {
			s.block.refs++
			waited = waited || !isClosed(s.block.ready)
		} else {
			s.replica, s.sum = f.holder(index, avoid)
		}
		sources = append(sources, s)
	}
	if len(buffers) > 0 {
		pool.Release(buffers[len(claimed):]...)
		f.launch(claimed, nil)
	}
	return sources, waited, nil
}

// collect copies from the sources into p until one fails.
func (f *file) collect(ctx context.Context, sources []source, p []byte, off int64) (n int, failed source, err error) {
	for _, s := range sources {
		skip := off + int64(n) - s.index*f.blockSize
		part := p[n:min(int64(len(p)), int64(n)+f.blockLength(s.index)-skip)]
		if s.block == nil {
			err = s.replica.read(ctx, s.index, s.sum, part, skip)
		} else if err = await(ctx, s.block.ready); err == nil {
			if err = s.block.err; err == nil {
				copy(part, s.block.data[skip:])
			}
		}
		if err != nil {
			return n, s, err
		}
		n += len(part)
	}
	return n, source{}, nil
}

// finish accounts for n bytes served from off, and lets go of the sources.
func (f *file) finish(sources []source, off, n int64) (traffic monitor.Traffic) {
	c := f.cache
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, s := range sources {
		start := s.index * f.blockSize
		if bytes := min(off+n, start+f.blockSize) - max(off, start); bytes > 0 {
			traffic.Add(f.served(s, bytes))
		}
		if s.block != nil {
			s.block.review()
			s.block.unref()
		}
	}
	f.visit.read(off, n, traffic)
	c.counters.add(traffic)
	return traffic
}

// served classifies bytes handed out of one block. What was fetched for this
// visit is a miss the first time, even if prefetch had it there in time.
func (f *file) served(s source, bytes int64) (traffic monitor.Traffic) {
	c := f.cache
	fresh, prefetched := f.visit.consume(s.index, bytes)
	c.counters.prefetchUsed.Add(prefetched)
	if slow := f.replicas[hdd]; c.placing != nil && slow != nil && slow.blocks != nil && slow.blocks.Use(s.index) {
		slow.markDirty()
	}
	from := s.replica
	if b := s.block; b != nil {
		b.served += bytes
		if from, _ = f.holder(s.index, tierSet{}); !b.onDisk && (!b.queued || f.writer.refused != nil) {
			return monitor.Traffic{BytesBypassed: bytes}
		}
	}
	if from == nil {
		return monitor.Traffic{BytesMissed: bytes}
	}
	c.counters.tiers[from.volume.slot.tier].hit.Add(bytes - fresh)
	return monitor.Traffic{BytesHit: bytes - fresh, BytesMissed: fresh}
}

func isDamage(err error) bool { return errors.Is(err, errChecksum) || errors.Is(err, io.EOF) }

// read fills part, which begins skip bytes into a block, after checking the
// whole block. It forgets a block that is damaged.
func (r *replica) read(ctx context.Context, index int64, sum uint32, part []byte, skip int64) error {
	err := r.readChecked(ctx, index, sum, part, skip)
	// Another reader may have found the same damage and had it mended since, so
	// a block is forgotten only after a reading during which none was.
	for isDamage(err) {
		held, forgotten := r.standing(index)
		if !held {
			return err
		}
		if err = r.readChecked(ctx, index, sum, part, skip); isDamage(err) && r.damaged(index, forgotten, err) {
			return err
		}
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, errDropped) {
		r.file.cache.damageLog.Warn().Str("dir", r.volume.slot.dir).Err(err).Msg("reading from the cache failed")
	}
	return err
}

func (r *replica) readChecked(ctx context.Context, index int64, sum uint32, part []byte, skip int64) error {
	f, pool := r.file, r.file.cache.pool
	data, err := r.descriptor()
	if errors.Is(err, errNoDescriptors) {
		if data, err = r.borrow(ctx); err == nil {
			defer data.Close(f.cache.descriptors.giveBack)
		}
	}
	if err != nil {
		return err
	}
	off, length := index*f.blockSize, f.blockLength(index)
	whole := int64(len(part)) == length
	if whole && data.ReadCached(part, off) {
		return check(part, sum)
	}
	buffers, err := pool.Acquire(ctx, memory.Scratch, 1, f.blockSize)
	if err != nil {
		return err
	}
	scratch := buffers[0][:length]
	release := func() { pool.Release(scratch) }
	if whole || !data.ReadCached(scratch, off) {
		if err = data.ReadAt(scratch, off, release); errors.Is(err, disk.ErrStalled) {
			return err
		}
	}
	defer release()
	if err != nil {
		return err
	}
	copy(part, scratch[skip:])
	return check(scratch, sum)
}

func check(block []byte, sum uint32) error {
	if record.Sum(block) != sum {
		return errChecksum
	}
	return nil
}
