package cache

import (
	"context"
	"slices"

	"pfcfs/cache/internal/memory"
	"pfcfs/cache/prefetch"
)

const (
	maxWindow = 128 << 20
	// maxQueuedAhead bounds a file's queue when its origin cannot keep up.
	maxQueuedAhead = 4096
)

// readAhead is a file's queue of prefetch requests. A request claims its
// blocks only when it starts, so a reader never waits behind the queue.
type readAhead struct {
	queue   []*aheadRequest
	pumping bool
}

// aheadRequest lists the blocks of one round trip, ascending.
type aheadRequest struct{ blocks []int64 }

func (a *readAhead) stop() { a.queue = nil }

func (c *Cache) newReader(f *file) *prefetch.Reader {
	return prefetch.NewReader(prefetch.Config{
		Mode: c.options.Prefetch, Size: f.size, BlockSize: f.blockSize, MaxWindow: min(maxWindow, c.options.Memory/4),
	})
}

// largestRequest returns the most blocks that one request may hold in memory.
func (f *file) largestRequest() int {
	return int(max(min(f.cache.options.Memory/8, 16<<20)/f.blockSize, 1))
}

// prefetch queues requests for a file that has users.
func (f *file) prefetch(requests []prefetch.Request) {
	if len(requests) == 0 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, request := range requests {
		var blocks []int64
		for _, r := range request {
			for index := r.Offset / f.blockSize; index*f.blockSize < min(r.Offset+r.Length, f.size); index++ {
				if f.lacks(index, tierSet{}) && (len(blocks) == 0 || index > blocks[len(blocks)-1]) {
					blocks = append(blocks, index)
				}
			}
		}
		for part := range slices.Chunk(blocks, f.largestRequest()) {
			if len(f.ahead.queue) < maxQueuedAhead {
				f.ahead.queue = append(f.ahead.queue, &aheadRequest{part})
			}
		}
	}
	if len(f.ahead.queue) > 0 && !f.ahead.pumping {
		f.ahead.pumping = true
		f.refs++
		f.cache.tasks.run(f.pump)
	}
}

// pump starts the queued requests in order, as turns and memory allow.
func (f *file) pump() {
	defer f.release()
	c := f.cache
	via, _ := c.linkTo(f.path)
	for {
		f.mu.Lock()
		if len(f.ahead.queue) == 0 || f.users == 0 || c.ctx.Err() != nil {
			f.ahead = readAhead{}
			f.mu.Unlock()
			return
		}
		next, ctx := f.ahead.queue[0], f.fetchContext()
		f.mu.Unlock()
		if buffers, err := f.awaitTurn(ctx, via, len(next.blocks)); err == nil {
			f.startAhead(next, buffers, func() { <-via.turns })
		}
	}
}

// awaitTurn waits for a turn at the origin and for buffers. The caller gives the turn back.
func (f *file) awaitTurn(ctx context.Context, via *link, blocks int) ([][]byte, error) {
	select {
	case via.turns <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	buffers, err := f.cache.pool.Acquire(ctx, memory.Ahead, blocks, f.blockSize)
	if err != nil {
		<-via.turns
	}
	return buffers, err
}

// startAhead launches what a request still lacks, unless it has left the queue.
func (f *file) startAhead(request *aheadRequest, buffers [][]byte, done func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var wanted []int64
	if at := slices.Index(f.ahead.queue, request); at >= 0 {
		f.ahead.queue = slices.Delete(f.ahead.queue, at, at+1)
		wanted = request.blocks
	}
	f.launch(f.claimLacking(wanted, buffers, forPrefetch), done)
}

// claimLacking claims those of the blocks that nobody has or is fetching, and
// releases the buffers left over. The file is locked.
func (f *file) claimLacking(indexes []int64, buffers [][]byte, why purpose) (claimed []*block) {
	for _, index := range indexes {
		if f.lacks(index, tierSet{}) {
			claimed = append(claimed, f.claim(index, buffers[len(claimed)], why))
		}
	}
	f.cache.pool.Release(buffers[len(claimed):]...)
	return claimed
}

// promote starts at once the queued request that holds a block which a reader
// needs. Otherwise the reader would cross that request a round trip at a time.
func (f *file) promote(index int64) {
	f.mu.Lock()
	at := slices.IndexFunc(f.ahead.queue, func(r *aheadRequest) bool {
		_, found := slices.BinarySearch(r.blocks, index)
		return found
	})
	if at < 0 {
		f.mu.Unlock()
		return
	}
	request := f.ahead.queue[at]
	f.mu.Unlock()
	if buffers := f.cache.pool.TryAcquire(memory.Ahead, len(request.blocks), f.blockSize); buffers != nil {
		f.startAhead(request, buffers, nil)
	}
}
