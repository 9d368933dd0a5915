package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"pfcfs/cache/origin"
)

// launch fetches claimed blocks, which ascend, in the background: in one
// request if the origin has vector reads, and otherwise one per run of
// neighbours. It calls done, if not nil, when all have arrived or failed. The
// file is locked.
//
// A fetch belongs to the file and not to the reader that caused it, so a reader
// that is interrupted fails no other.
func (f *file) launch(blocks []*block, done func()) {
	// The file may have no user left, and then nothing would end a new context.
	if len(blocks) == 0 {
		if done != nil {
			done()
		}
		return
	}
	c := f.cache
	traits := c.origin.Traits(f.path)
	var requests [][]*block
	for start, i := 0, 1; i <= len(blocks); i++ {
		if i == len(blocks) || (!traits.Vector && blocks[i].index != blocks[i-1].index+1) {
			requests, start = append(requests, blocks[start:i]), i
		}
	}
	ctx, version, via, left := f.fetchContext(), f.info.Version, c.links.get(traits.Label), len(requests)
	for _, request := range requests {
		f.refs++
		c.tasks.run(func() {
			defer f.release()
			arrived, err := f.fetch(ctx, via, version, request)
			if err != nil {
				err = f.fetchFailed(ctx, via, err)
			}
			f.mu.Lock()
			defer f.mu.Unlock()
			for _, b := range request[arrived:] {
				b.err = err
				close(b.ready)
				f.visit.notFetched(b.index)
				b.unlist()
				b.unref()
			}
			if left--; left == 0 && done != nil {
				done()
			}
		})
	}
}

// fetch makes one request and hands each block on as it arrives.
func (f *file) fetch(ctx context.Context, via *link, version origin.Version, blocks []*block) (arrived int, err error) {
	var ranges []origin.Range
	var bytes int64
	for i, b := range blocks {
		if i == 0 || b.index != blocks[i-1].index+1 {
			ranges = append(ranges, origin.Range{Offset: b.index * f.blockSize})
		}
		ranges[len(ranges)-1].Length += int64(len(b.data))
		bytes += int64(len(b.data))
	}
	via.requests.Add(1)
	start := time.Now()
	stream, err := f.cache.origin.Read(ctx, f.path, version, ranges)
	if err != nil {
		return 0, err
	}
	defer stream.Close()
	var latency time.Duration
	for i, b := range blocks {
		var n int
		if i == 0 {
			n, err = io.ReadAtLeast(stream, b.data, 1)
			latency = time.Since(start)
		}
		if err == nil {
			_, err = io.ReadFull(stream, b.data[n:])
		}
		if err != nil {
			return i, err
		}
		via.fetched.Add(int64(len(b.data)))
		f.arrive(b)
	}
	via.measure(latency, bytes, time.Since(start))
	return len(blocks), nil
}

func (f *file) arrive(b *block) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if b.purpose == forPrefetch {
		f.visit.prefetched += int64(len(b.data))
		f.cache.counters.prefetched.Add(int64(len(b.data)))
		if !f.visit.awaits(b.index) && b.served == 0 && f.users == 0 {
			f.cache.counters.prefetchWasted.Add(int64(len(b.data)))
		}
	}
	f.enqueue(b)
	close(b.ready)
	b.review()
	b.unref()
}

// errAbandoned is the outcome of a fetch that outlived the file's users. A
// reader that came since then fetches the block itself.
var errAbandoned = errors.New("the fetch was given up")

// fetchFailed reports a failure and returns what readers are told.
func (f *file) fetchFailed(ctx context.Context, via *link, err error) error {
	c := f.cache
	if ctx.Err() != nil {
		return errAbandoned
	}
	via.fail(err)
	c.originLog.Warn().Str("path", f.path).Err(err).Msg("reading from the origin failed")
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: it is gone", origin.ErrChanged)
	}
	if errors.Is(err, origin.ErrChanged) {
		c.names.Forget(f.path)
	}
	return err
}
