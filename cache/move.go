package cache

import (
	"context"
	"time"

	"pfcfs/cache/internal/memory"
)

// selection is which blocks a copy between tiers takes.
type selection bool

const (
	allBlocks  selection = false
	usedBlocks selection = true // those that jobs have read
)

// copyTo gives a tier the blocks of the other that it lacks, at the move rate.
// Readers use whichever replica has a block, so they never notice.
func (f *file) copyTo(ctx context.Context, to tier, which selection, patience time.Duration) error {
	from, blocks, err := f.lacking(to, which)
	if err != nil {
		return err
	}
	for len(blocks) > 0 {
		count := neighbours(blocks, func(index int64) int64 { return index }, f.largestWrite())
		done, err := f.copyRun(ctx, from, to, blocks[:count], patience)
		if err != nil {
			return err
		}
		blocks = blocks[done:]
	}
	return nil
}

// lacking lists the blocks that a tier lacks and the other tier's replica has.
func (f *file) lacking(to tier, which selection) (from *replica, blocks []int64, err error) {
	if err := f.load(); err != nil {
		return nil, nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if from = f.replicas[to.other()]; from == nil || from.blocks == nil {
		return nil, nil, nil
	}
	for index := range from.blocks.Blocks() {
		if !f.replicas[to].holds(index) && (which == allBlocks || from.blocks.Used(index)) {
			blocks = append(blocks, index)
		}
	}
	return from, blocks, nil
}

// copyRun copies neighbouring blocks up to the first damaged one, which it
// skips, and returns how many it has dealt with.
func (f *file) copyRun(ctx context.Context, from *replica, to tier, blocks []int64, patience time.Duration) (done int, err error) {
	c := f.cache
	if err := throttle(ctx, c.placing.moves, int64(len(blocks))*f.blockSize); err != nil {
		return 0, err
	}
	buffers, err := c.pool.Acquire(ctx, memory.Demand, len(blocks), f.blockSize)
	if err != nil {
		return 0, err
	}
	defer c.pool.Release(buffers...)
	s := stripe{first: blocks[0]}
	for i, index := range blocks {
		data := buffers[i][:f.blockLength(index)]
		sum, held, err := from.readBlock(ctx, index, data)
		if done++; !held || isDamage(err) {
			break
		} else if err != nil {
			return 0, err
		}
		s.add(data, sum)
	}
	if s.bytes == 0 {
		return done, nil
	}
	return done, f.write(ctx, to, s, patience)
}

// demote makes the HDD hold, durably, all that the SSD holds.
func (f *file) demote(ctx context.Context) error {
	// The purge that would make room is the caller.
	if err := f.copyTo(ctx, hdd, allBlocks, 0); err != nil {
		return err
	}
	f.mu.Lock()
	fast, slow := f.replicas[ssd], f.replicas[hdd]
	if fast != nil && fast.blocks != nil && slow != nil && slow.blocks != nil {
		// What was read on the SSD is not known, so all of it may be staged again.
		for index := range fast.blocks.Blocks() {
			if slow.blocks.Use(index) {
				slow.markDirty()
			}
		}
	}
	recorded := slow == nil || (!slow.written && !slow.flushing)
	f.mu.Unlock()
	if recorded {
		return nil
	}
	return slow.volume.awaitFlush(ctx)
}
