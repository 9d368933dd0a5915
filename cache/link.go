package cache

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pfcfs/cache/internal/predict"
)

const (
	// requestsAhead is the most requests that go to one origin at once without
	// a reader waiting for them. Readers' own requests are never held back.
	requestsAhead = 64
	// bandwidthSample is the smallest request that says anything about bandwidth.
	bandwidthSample = 1 << 20
)

// link is the way to one origin: its figures, and its turns for prefetch.
type link struct {
	turns                       chan struct{}
	fetched, requests, failures atomic.Int64

	mu        sync.Mutex
	estimate  predict.Link
	lastError string
}

// measure takes in a finished request.
func (l *link) measure(latency time.Duration, bytes int64, total time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := &l.estimate
	// Queues and new connections only ever add to a latency, so a low sample
	// says more than a high one.
	if e.Latency == 0 || latency < e.Latency {
		e.Latency = latency
	} else {
		e.Latency += (latency - e.Latency) / 16
	}
	if bytes >= bandwidthSample {
		// Likewise a busy processor only ever takes from a bandwidth.
		bandwidth := float64(bytes) / total.Seconds()
		e.Bandwidth = max(bandwidth, e.Bandwidth+(bandwidth-e.Bandwidth)/32)
	}
}

func (l *link) fail(err error) {
	l.failures.Add(1)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastError = err.Error()
}

// links holds a link for each origin's label.
type links struct {
	mu      sync.Mutex
	byLabel map[string]*link
}

func (ls *links) get(label string) *link {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.byLabel[label]
	if l == nil {
		if ls.byLabel == nil {
			ls.byLabel = map[string]*link{}
		}
		l = &link{turns: make(chan struct{}, requestsAhead)}
		ls.byLabel[label] = l
	}
	return l
}

func (ls *links) status() []OriginStatus {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	origins := []OriginStatus{}
	for _, label := range slices.Sorted(maps.Keys(ls.byLabel)) {
		l := ls.byLabel[label]
		l.mu.Lock()
		origins = append(origins, OriginStatus{
			Label: label, BytesFetched: l.fetched.Load(), Requests: l.requests.Load(),
			Errors: l.failures.Load(), LastError: l.lastError,
		})
		l.mu.Unlock()
	}
	return origins
}

// linkTo returns the way to the source of a path, and what is known about it.
func (c *Cache) linkTo(path string) (*link, predict.Link) {
	traits := c.origin.Traits(path)
	l := c.links.get(traits.Label)
	l.mu.Lock()
	defer l.mu.Unlock()
	estimate := l.estimate
	estimate.Vector = traits.Vector
	return l, estimate
}
