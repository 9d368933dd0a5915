package cache

import (
	"context"
	"sync"
	"time"
)

// activity counts running work. Unlike a WaitGroup it can be waited for with a
// context, and added to meanwhile.
type activity struct {
	mu      sync.Mutex
	running int
	idle    chan struct{}
}

func (a *activity) add(delta int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.running += delta; a.running == 0 && a.idle != nil {
		close(a.idle)
		a.idle = nil
	}
}

func (a *activity) run(task func()) {
	a.add(1)
	go func() {
		defer a.add(-1)
		task()
	}()
}

func (a *activity) wait(ctx context.Context) error {
	a.mu.Lock()
	if a.running == 0 {
		a.mu.Unlock()
		return nil
	}
	if a.idle == nil {
		a.idle = make(chan struct{})
	}
	idle := a.idle
	a.mu.Unlock()
	return await(ctx, idle)
}

// maxQueued bounds a workQueue. All queued work can be left undone.
const maxQueued = 1 << 18

// workQueue hands paths to a few workers, which exist only while there is
// work. A path waits in it at most once.
type workQueue struct {
	cache   *Cache
	work    func(path string)
	limit   int
	workers activity

	mu      sync.Mutex
	running int
	order   []string
	waiting map[string]struct{}
}

func newWorkQueue(c *Cache, workers int, work func(path string)) *workQueue {
	return &workQueue{cache: c, work: work, limit: workers, waiting: map[string]struct{}{}}
}

func (q *workQueue) add(path string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if _, there := q.waiting[path]; there || len(q.order) >= maxQueued {
		return
	}
	q.waiting[path] = struct{}{}
	q.order = append(q.order, path)
	if q.running < q.limit {
		q.running++
		q.workers.add(1)
		q.cache.tasks.run(func() {
			defer q.workers.add(-1)
			for path, ok := q.next(); ok; path, ok = q.next() {
				q.work(path)
			}
		})
	}
}

// addAfter adds a path later. The queue counts as busy meanwhile.
func (q *workQueue) addAfter(delay time.Duration, path string) {
	q.workers.add(1)
	time.AfterFunc(delay, func() {
		defer q.workers.add(-1)
		q.add(path)
	})
}

func (q *workQueue) next() (string, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.order) == 0 || q.cache.ctx.Err() != nil {
		q.running--
		return "", false
	}
	path := q.order[0]
	q.order = q.order[1:]
	delete(q.waiting, path)
	return path, true
}

func (q *workQueue) wait(ctx context.Context) error { return q.workers.wait(ctx) }

func await(ctx context.Context, done <-chan struct{}) error {
	if isClosed(done) {
		return nil
	}
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// pause sleeps, and says whether ctx is still live.
func pause(ctx context.Context, period time.Duration) bool {
	select {
	case <-time.After(period):
		return true
	case <-ctx.Done():
		return false
	}
}

// within runs step with a context that ends after limit.
func within(limit time.Duration, step func(context.Context)) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	step(ctx)
}

func nudge(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
