package cache

import (
	"context"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/internal/predict"
	"pfcfs/cache/prefetch"
)

const (
	// maxFollowed is how many directories are followed at once.
	maxFollowed = 64
	// followFor is how long a directory is followed after the last use of it.
	// What was fetched for it and not opened by then counts as wasted.
	followFor = 30 * time.Second
	// slowStat is the time from which asking for attributes ahead pays.
	slowStat = 2 * time.Millisecond
	// maxSiblingJobs bounds the goroutines, and so the attribute requests, of all directories.
	maxSiblingJobs = 128
)

// siblings fetches the next files of directories that are read in order, and
// the attributes of the next names where those are looked up in order. It works
// from listings that are in memory and never asks for one.
//
// Its lock is taken with no other held.
type siblings struct {
	mu       sync.Mutex
	followed map[string]*followed
	jobs     atomic.Int32
}

type followed struct {
	opens, stats predict.Directory
	lastUse      time.Time
	files        map[string]*sibling // asked for and not yet opened, by name
}

// sibling is a file that is fetched before it is opened. Its bytes count as
// used if the open comes, since the kernel may read them by itself.
type sibling struct {
	position int
	blocks   []int64       // those that it claimed
	arrived  int64         // bytes not yet counted in verdict
	verdict  *atomic.Int64 // used or wasted; nil while that is open
}

func (s *sibling) settle(verdict *atomic.Int64) {
	if s.verdict = verdict; verdict != nil {
		verdict.Add(s.arrived)
		s.arrived = 0
	}
}

// follow returns the state of a directory, which displaces the one unused for
// longest if it is new. The siblings are locked.
func (c *Cache) follow(dir string) *followed {
	s := &c.siblings
	d := s.followed[dir]
	if d == nil {
		if s.followed == nil {
			s.followed = map[string]*followed{}
		}
		if len(s.followed) == maxFollowed {
			var oldest string
			for name, other := range s.followed {
				if oldest == "" || other.lastUse.Before(s.followed[oldest].lastUse) {
					oldest = name
				}
			}
			c.unfollow(oldest)
		}
		d = &followed{files: map[string]*sibling{}}
		s.followed[dir] = d
	}
	d.lastUse = time.Now()
	return d
}

func (c *Cache) unfollow(dir string) {
	for _, unopened := range c.siblings.followed[dir].files {
		unopened.settle(&c.counters.prefetchWasted)
	}
	delete(c.siblings.followed, dir)
}

func (c *Cache) unfollowIdle() {
	c.siblings.mu.Lock()
	defer c.siblings.mu.Unlock()
	for dir, d := range c.siblings.followed {
		if time.Since(d.lastUse) > followFor {
			c.unfollow(dir)
		}
	}
}

func (c *Cache) followsDirectories() bool {
	return c.options.Prefetch != prefetch.Off && c.options.Prefetch != prefetch.Whole
}

// startSiblingJob runs job in the background, unless too many are running.
func (c *Cache) startSiblingJob(job func(context.Context)) {
	if c.siblings.jobs.Add(1) > maxSiblingJobs {
		c.siblings.jobs.Add(-1)
		return
	}
	c.tasks.run(func() {
		defer c.siblings.jobs.Add(-1)
		ctx, cancel := context.WithTimeout(c.ctx, followFor)
		defer cancel()
		job(ctx)
	})
}

// statSiblings takes note that the attributes of a path took so long to get.
func (c *Cache) statSiblings(of string, took time.Duration) {
	if !c.followsDirectories() || c.options.TTL == 0 || of == "/" {
		return
	}
	dir, name := catalog.Split(of)
	c.siblings.mu.Lock()
	defer c.siblings.mu.Unlock()
	d, quick := c.siblings.followed[dir], took < slowStat
	if quick && d == nil {
		return
	}
	listing := c.names.Listed(dir)
	if listing == nil {
		return
	}
	position, found := listing.Find(name)
	if !found || quick && !d.stats.Expects(position) {
		return
	}
	for _, next := range c.follow(dir).stats.Opened(position, listing.Len(), maxSiblingJobs, func(int) int64 { return 1 }) {
		ahead := path.Join(dir, listing.At(next.Position).Name)
		c.startSiblingJob(func(ctx context.Context) {
			_, _, _ = c.names.Stat(ctx, ahead) // whoever needs it meets the error too
		})
	}
}

// openSiblings takes note of an open, whose misses land on that tier.
func (f *file) openSiblings(complete bool, landing tier) {
	c := f.cache
	if !c.followsDirectories() {
		return
	}
	dir, name := catalog.Split(f.path)
	var fetched []int64
	c.siblings.mu.Lock()
	if d := c.siblings.followed[dir]; d != nil && d.files[name] != nil {
		s := d.files[name]
		delete(d.files, name)
		s.settle(&c.counters.prefetchUsed)
		fetched, complete = s.blocks, false
	}
	c.siblings.mu.Unlock()
	if complete {
		return // a pass over cached files must cost nothing
	}

	// They were fetched for this visit, so reading them is not a hit.
	f.mu.Lock()
	for _, index := range fetched {
		if !f.visit.awaits(index) && !f.lacks(index, tierSet{}) {
			f.visit.fetched(index, f.blockLength(index), forReader)
		}
	}
	f.mu.Unlock()

	listing := c.names.Listed(dir)
	if listing == nil {
		return
	}
	position, found := listing.Find(name)
	if !found {
		return
	}
	// Guesses take only room that is free, and little of a small cache.
	capacity, cached := c.Space()
	budget := min(capacity/16, (capacity-cached)/2, c.options.Memory/8)
	size := func(i int) int64 {
		switch entry := listing.At(i); {
		case !entry.Mode.IsRegular():
			return 0
		case entry.Exact:
			return entry.Size
		}
		return -1
	}

	c.siblings.mu.Lock()
	defer c.siblings.mu.Unlock()
	d := c.follow(dir)
	for name, s := range d.files {
		if !d.opens.Expects(s.position) {
			s.settle(&c.counters.prefetchWasted)
			delete(d.files, name)
		}
	}
	for _, next := range d.opens.Opened(position, listing.Len(), budget, size) {
		name, s := listing.At(next.Position).Name, &sibling{position: next.Position}
		if d.files[name] == nil {
			d.files[name] = s
			c.startSiblingJob(func(ctx context.Context) { c.fetchSibling(ctx, path.Join(dir, name), next.Length, landing, s) })
		}
	}
}

// closeSiblings takes note of how far a file was read from its start.
func (f *file) closeSiblings(depth int64) {
	s := &f.cache.siblings
	if depth == 0 {
		return
	}
	dir, _ := catalog.Split(f.path)
	s.mu.Lock()
	defer s.mu.Unlock()
	if d := s.followed[dir]; d != nil {
		d.opens.Closed(depth, f.size)
	}
}

// depth returns how far the file was read from its start without a gap.
func (v *visit) depth() int64 {
	if len(v.runs) == 0 || v.runs[0].start > 0 {
		return 0
	}
	return v.runs[0].end
}

// fetchSibling stores the first length bytes of a file. A failure is left for
// the file's reader to meet.
func (c *Cache) fetchSibling(ctx context.Context, path string, length int64, landing tier, s *sibling) {
	if matches(c.rules.Load().NoCache, path) {
		return
	}
	info, _, err := c.names.Stat(ctx, path)
	if err != nil || !info.Mode.IsRegular() {
		return
	}
	// An older version may be all that is left during an outage: a guess must not displace it.
	if entry, cached := c.catalog.Get(path); cached && entry.Fingerprint != c.fingerprint(path, info.Version) {
		return
	}
	f := c.acquire(path, info)
	defer f.release()
	if f.load() != nil {
		return
	}
	var wanted []int64
	f.mu.Lock()
	for index := int64(0); index*f.blockSize < min(length, f.size) && len(wanted) < f.largestRequest(); index++ {
		if f.lacks(index, tierSet{}) {
			wanted = append(wanted, index)
		}
	}
	f.mu.Unlock()
	if len(wanted) == 0 {
		return
	}
	via, _ := c.linkTo(path)
	buffers, err := f.awaitTurn(ctx, via, len(wanted))
	if err != nil {
		return
	}

	// The blocks are claimed with the siblings locked, so that an open sees all of them or none.
	c.siblings.mu.Lock()
	f.mu.Lock()
	if s.verdict != nil {
		wanted = nil // opened or passed over meanwhile
	}
	if f.use(); f.users == 1 {
		f.writer.landing = landing
	}
	claimed := f.claimLacking(wanted, buffers, forWarm)
	for _, b := range claimed {
		s.blocks = append(s.blocks, b.index)
	}
	f.launch(claimed, func() { <-via.turns })
	f.mu.Unlock()
	c.siblings.mu.Unlock()

	var arrived int64
	for _, b := range claimed {
		if await(ctx, b.ready) == nil && b.err == nil {
			arrived += f.blockLength(b.index)
		}
	}
	f.mu.Lock()
	f.leave()
	f.mu.Unlock()

	c.siblings.mu.Lock()
	defer c.siblings.mu.Unlock()
	c.counters.prefetched.Add(arrived)
	s.arrived = arrived
	s.settle(s.verdict)
}
