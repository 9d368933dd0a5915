package cache

import (
	"context"
	"sync/atomic"

	"pfcfs/cache/placement"
	"pfcfs/monitor"
)

// Status is the state of the cache. Counters run from Open, and reads that the
// kernel serves by itself are in none of them.
type Status struct {
	Disks   []monitor.Disk              `json:"disks"`
	Tiers   map[monitor.Tier]TierStatus `json:"tiers"`
	Origins []OriginStatus              `json:"origins"`
	monitor.Traffic
	Prefetch PrefetchStatus `json:"prefetch"`
	Memory   MemoryStatus   `json:"memory"`

	// Budget is what may still be written to the SSD; nil unless there are both tiers.
	Budget *int64           `json:"write_budget_bytes"`
	Policy placement.Policy `json:"policy,omitempty"`

	DamagedBlocks      int64 `json:"damaged_blocks"`
	ChecksumMismatches int64 `json:"checksum_mismatches"`
	OpenFiles          int64 `json:"open_files"`
	Loading            bool  `json:"loading"` // an index is still being read
}

// TierStatus sums up the disks of one tier.
type TierStatus struct {
	Capacity     int64 `json:"capacity"`
	Cached       int64 `json:"cached_bytes"`
	Files        int64 `json:"files"`
	BytesHit     int64 `json:"bytes_hit"`
	BytesWritten int64 `json:"bytes_written"`
}

// OriginStatus counts the reads from one origin.
type OriginStatus struct {
	Label        string `json:"label"`
	BytesFetched int64  `json:"bytes_fetched"`
	Requests     int64  `json:"requests"`
	Errors       int64  `json:"errors"`
	LastError    string `json:"last_error,omitempty"`
}

// PrefetchStatus counts prefetched bytes. A block is used once any of it is
// read, and wasted if its file is closed before that.
type PrefetchStatus struct {
	Fetched int64 `json:"bytes_fetched"`
	Used    int64 `json:"bytes_used"`
	Wasted  int64 `json:"bytes_wasted"`
}

// MemoryStatus describes the data buffers, in bytes.
type MemoryStatus struct {
	Limit int64 `json:"limit"`
	Used  int64 `json:"used"`
}

type counters struct {
	hit, missed, bypassed                    atomic.Int64
	prefetched, prefetchUsed, prefetchWasted atomic.Int64
	damaged, mismatches, openFiles           atomic.Int64
	tiers                                    [len(tiers)]struct{ hit, written atomic.Int64 }
}

func (c *counters) add(traffic monitor.Traffic) {
	c.hit.Add(traffic.BytesHit)
	c.missed.Add(traffic.BytesMissed)
	c.bypassed.Add(traffic.BytesBypassed)
}

// Status does no I/O.
func (c *Cache) Status() Status {
	n := &c.counters
	status := Status{
		Disks: c.Disks(), Tiers: map[monitor.Tier]TierStatus{}, Origins: c.links.status(),
		Traffic:       monitor.Traffic{BytesHit: n.hit.Load(), BytesMissed: n.missed.Load(), BytesBypassed: n.bypassed.Load()},
		Prefetch:      PrefetchStatus{Fetched: n.prefetched.Load(), Used: n.prefetchUsed.Load(), Wasted: n.prefetchWasted.Load()},
		Memory:        MemoryStatus{Limit: c.options.Memory, Used: c.pool.Used()},
		DamagedBlocks: n.damaged.Load(), ChecksumMismatches: n.mismatches.Load(), OpenFiles: n.openFiles.Load(),
	}
	for _, d := range status.Disks {
		sum, counted := status.Tiers[d.Tier], &n.tiers[tierNamed(d.Tier)]
		status.Tiers[d.Tier] = TierStatus{
			Capacity: sum.Capacity + d.Capacity, Cached: sum.Cached + d.Cached, Files: sum.Files + d.Files,
			BytesHit: counted.hit.Load(), BytesWritten: counted.written.Load(),
		}
		status.Loading = status.Loading || (!d.Online && d.Problem == "")
	}
	if c.placing != nil {
		status.Budget, status.Policy = new(c.placing.budget()), c.options.Policy
	}
	return status
}

// FileInfo says what is cached of a file's current version. For a directory
// the byte counts are the space that all below it takes.
type FileInfo struct {
	Path        string           `json:"path"`
	Size        int64            `json:"size"`
	CachedBytes int64            `json:"cached_bytes"`
	Complete    bool             `json:"complete"`
	Pinned      bool             `json:"pinned"`
	Sealed      bool             `json:"sealed"` // fit for passthrough
	Tiers       TierBytes        `json:"tiers"`
	Accesses    []monitor.Access `json:"accesses"` // the last twenty, oldest first
}

// TierBytes is a number of bytes on each tier. A block may be on both.
type TierBytes struct {
	SSD int64 `json:"ssd"`
	HDD int64 `json:"hdd"`
}

// Info describes a path.
func (c *Cache) Info(ctx context.Context, path string) (FileInfo, error) {
	info, _, err := c.Stat(ctx, path)
	if err != nil {
		return FileInfo{}, err
	}
	result := FileInfo{Path: path, Pinned: c.pins.covers(path), Accesses: []monitor.Access{}}
	if !info.Mode.IsRegular() {
		for entry := range c.catalog.Oldest(monitor.AllDisks, path, true) {
			result.Size, result.CachedBytes = result.Size+entry.Size, result.CachedBytes+entry.Bytes(monitor.AllDisks)
			result.Tiers = TierBytes{result.Tiers.SSD + entry.Copies[ssd].Bytes, result.Tiers.HDD + entry.Copies[hdd].Bytes}
		}
		return result, nil
	}
	result.Size, result.Complete = info.Size, info.Size == 0
	c.lookAhead(path)
	f := c.take(path)
	if f == nil {
		return result, nil
	}
	defer f.release()
	if f.fingerprint != c.fingerprint(path, info.Version) {
		return result, nil
	}
	if err := f.load(); err != nil {
		return FileInfo{}, err
	}
	result.Accesses = append(result.Accesses, c.accessesOf(path)...)
	f.mu.Lock()
	defer f.mu.Unlock()
	result.Sealed = f.passable() != nil
	result.CachedBytes, result.Complete = f.storedBytes(), f.complete()
	result.Tiers = TierBytes{SSD: f.replicas[ssd].bytes(), HDD: f.replicas[hdd].bytes()}
	return result, nil
}

// storedBytes returns the bytes that any replica holds. The file is locked and loaded.
func (f *file) storedBytes() int64 {
	last, _ := f.holder(f.blockCount()-1, tierSet{})
	return f.bytesIn(f.storedBlocks(), last != nil)
}

// bytes returns the bytes that the replica holds. The file is locked and loaded.
func (r *replica) bytes() int64 {
	if r == nil {
		return 0
	}
	return r.file.bytesIn(r.count(), r.holds(r.file.blockCount()-1))
}
