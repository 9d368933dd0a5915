package cache

import (
	"context"
	"slices"
	"sync"

	"pfcfs/cache/internal/memory"
	"pfcfs/cache/internal/predict"
	"pfcfs/cache/prefetch"
)

const (
	maxWindow = 128 << 20
	// maxQueuedAhead bounds a file's queue when its origin cannot keep up.
	maxQueuedAhead = 1024
)

// readAhead is a file's queue of prefetch requests. A request claims its
// blocks only when it starts, so a reader never waits behind the queue.
type readAhead struct {
	queue   []*aheadRequest
	backlog []predict.Request // of a whole file, for when the queue has room
	pumping bool
	// joint follows the reads of all handles together. The kernel shares its
	// pages between them, so of programs that read side by side, each handle
	// sees only those reads that it happened to make first.
	joint *planner
}

// aheadRequest lists the blocks of one round trip, ascending.
type aheadRequest struct{ blocks []int64 }

func (a *readAhead) stop() { a.queue, a.backlog, a.joint = nil, nil, nil }

// planner asks a predict.Reader, which it makes once something has to be
// fetched, and queues what that wants.
type planner struct {
	mu     sync.Mutex
	reader *predict.Reader
	mode   prefetch.Mode
}

func (p *planner) plan(f *file, ask func(*predict.Reader, predict.Link) []predict.Request) {
	c := f.cache
	_, link := c.linkTo(f.path)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.reader == nil {
		p.mode = c.options.Prefetch
		if capacity, _ := c.Space(); p.mode == prefetch.Whole && (f.size > capacity || matches(c.rules.Load().NoCache, f.path)) {
			p.mode = prefetch.Auto // there is nowhere to put the whole file
		}
		p.reader = predict.NewReader(predict.Config{
			Mode: p.mode, Size: f.size, BlockSize: f.blockSize, MaxWindow: min(maxWindow, c.options.Memory/4),
		})
	}
	requests := ask(p.reader, link)
	if p.reader.WantsLayout() {
		p.findLayout(f)
	}
	if len(requests) == 0 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if rest := f.queueAhead(requests); p.mode == prefetch.Whole {
		f.ahead.backlog = rest
	}
	if len(f.ahead.queue) > 0 && !f.ahead.pumping {
		f.ahead.pumping = true
		f.refs++
		c.tasks.run(f.pump)
	}
}

// parsingFooter admits one footer at a time, as they lie outside the pool of buffers.
var parsingFooter sync.Mutex

// findLayout hands the reader the row groups of a Parquet file, in the
// background. It looks only at blocks that have been fetched already.
func (p *planner) findLayout(f *file) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.refs++
	ctx := f.fetchContext()
	f.cache.tasks.run(func() {
		defer f.release()
		var trailer [predict.TrailerSize]byte
		if !f.peek(ctx, trailer[:], f.size-predict.TrailerSize) {
			return
		}
		place, ok := predict.Footer(trailer, f.size)
		if !ok {
			return
		}
		parsingFooter.Lock()
		defer parsingFooter.Unlock()
		if footer := make([]byte, place.Length); f.peek(ctx, footer, place.Offset) {
			layout := predict.ParseFooter(footer)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.reader.SetLayout(layout)
		}
	})
}

// peek fills p if that needs no fetch. It counts as no read.
func (f *file) peek(ctx context.Context, p []byte, off int64) bool {
	for len(p) > 0 && off >= 0 {
		s := source{index: off / f.blockSize}
		f.mu.Lock()
		if b := f.blocks[s.index]; b != nil && isClosed(b.ready) {
			s.block = b
			b.refs++
		} else {
			s.replica, s.sum = f.holder(s.index, tierSet{})
		}
		f.mu.Unlock()
		if s.block == nil && s.replica == nil {
			return false
		}
		n, _, err := f.collect(ctx, []source{s}, p, off)
		if s.block != nil {
			f.mu.Lock()
			s.block.unref()
			f.mu.Unlock()
		}
		if err != nil {
			return false
		}
		p, off = p[n:], off+int64(n)
	}
	return len(p) == 0
}

func (h *Handle) planOpen() { h.planner.plan(h.file, (*predict.Reader).Open) }

func (h *Handle) planRead(read predict.Range, waited bool) {
	f := h.file
	ask := func(r *predict.Reader, link predict.Link) []predict.Request { return r.Read(read, waited, link) }
	h.planner.plan(f, ask)
	f.mu.Lock()
	if f.visit.handles > 1 && f.ahead.joint == nil {
		f.ahead.joint = new(planner)
	}
	joint := f.ahead.joint
	f.mu.Unlock()
	if joint != nil {
		joint.plan(f, ask)
	}
}

// largestRequest returns the most blocks that one request may hold in memory.
func (f *file) largestRequest() int {
	return int(max(min(f.cache.options.Memory/8, 16<<20)/f.blockSize, 1))
}

// queueAhead queues what requests lack, and returns those that found the queue
// full. The file is locked.
func (f *file) queueAhead(requests []predict.Request) (rest []predict.Request) {
	for i, request := range requests {
		if len(f.ahead.queue) >= maxQueuedAhead {
			return requests[i:]
		}
		var blocks []int64
		for _, r := range request {
			for index := r.Offset / f.blockSize; index*f.blockSize < r.Offset+r.Length; index++ {
				if f.lacks(index, tierSet{}) {
					blocks = append(blocks, index)
				}
			}
		}
		for part := range slices.Chunk(blocks, f.largestRequest()) {
			f.ahead.queue = append(f.ahead.queue, &aheadRequest{part})
		}
	}
	return nil
}

// pump starts the queued requests in order, as turns and memory allow.
func (f *file) pump() {
	defer f.release()
	c := f.cache
	via, _ := c.linkTo(f.path)
	for {
		f.mu.Lock()
		f.ahead.backlog = f.queueAhead(f.ahead.backlog)
		if len(f.ahead.queue) == 0 || f.users == 0 || c.ctx.Err() != nil {
			f.ahead.queue, f.ahead.backlog, f.ahead.pumping = nil, nil, false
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
