package cache

import (
	"slices"
	"time"

	"pfcfs/monitor"
)

const (
	// A plain copy reads in order, but for the kernel's reordering.
	maxSequentialRuns = 8
	// maxBufferRuns bounds the memory spent on finding out whether a file under
	// the buffer rule was read in full.
	maxBufferRuns = 1 << 16
	// maxFresh bounds the blocks, read in part, whose rest still counts as missed.
	maxFresh = 1 << 16
)

// visit is what happens to a file from its first open to its last close.
type visit struct {
	handles            int
	began              time.Time
	opens, kernelOpens int64
	buffer             bool // the file falls under the buffer rule

	traffic                     monitor.Traffic
	toDisk, prefetched, damaged int64

	// fresh holds the blocks fetched for the visit that have not been read in full.
	fresh map[int64]freshBlock
	// runs are the parts that were read, ascending; nil once there were too many.
	runs      []run
	scattered bool // reads were not in order
	untracked bool
}

type freshBlock struct {
	unread     int32
	prefetched bool // and not yet touched
}

type run struct{ start, end int64 }

func (v *visit) fetched(index, bytes int64, why purpose) {
	if v.fresh == nil {
		v.fresh = map[int64]freshBlock{}
	}
	v.fresh[index] = freshBlock{unread: int32(bytes), prefetched: why == forPrefetch}
}

// trimFresh forgets some blocks that were read in part, once there are too
// many. The file is locked.
func (f *file) trimFresh() {
	fresh, tries := f.visit.fresh, 8
	if len(fresh) < maxFresh {
		return
	}
	for index, b := range fresh {
		if !b.prefetched && f.blocks[index] == nil {
			delete(fresh, index)
		}
		if tries--; tries == 0 {
			return
		}
	}
}

func (v *visit) notFetched(index int64) { delete(v.fresh, index) }

func (v *visit) awaits(index int64) bool {
	_, fresh := v.fresh[index]
	return fresh
}

// consume notes that bytes of a block were read. It returns how many of them
// were fetched for this visit, and the block's size if that proves a prefetch right.
func (v *visit) consume(index, bytes int64) (fresh, prefetched int64) {
	b, ok := v.fresh[index]
	if !ok {
		return 0, 0
	}
	if b.prefetched {
		prefetched = int64(b.unread)
	}
	if fresh = min(bytes, int64(b.unread)); fresh == int64(b.unread) {
		delete(v.fresh, index)
	} else {
		v.fresh[index] = freshBlock{unread: b.unread - int32(fresh)}
	}
	return fresh, prefetched
}

// read notes a part of the file that was delivered.
func (v *visit) read(off, length int64, traffic monitor.Traffic) {
	v.traffic.Add(traffic)
	if v.untracked || length == 0 {
		return
	}
	joined := run{off, off + length}
	from, _ := slices.BinarySearchFunc(v.runs, off, func(r run, off int64) int { return int(min(max(r.end-off, -1), 1)) })
	to := from
	for ; to < len(v.runs) && v.runs[to].start <= joined.end; to++ {
		joined = run{min(joined.start, v.runs[to].start), max(joined.end, v.runs[to].end)}
	}
	v.runs = slices.Replace(v.runs, from, to, joined)
	v.scattered = v.scattered || len(v.runs) > maxSequentialRuns
	if v.scattered && (!v.buffer || len(v.runs) > maxBufferRuns) {
		v.runs, v.untracked = nil, true
	}
}

func (v *visit) readInFull(size int64) bool { return len(v.runs) == 1 && v.runs[0] == run{0, size} }

// endVisit closes the books on a file's visit and returns its record. The file is locked.
func (f *file) endVisit() monitor.CloseRecord {
	v, c := &f.visit, f.cache
	var queuedBlocks, queuedBytes int64
	for _, b := range f.blocks {
		if b.queued && f.writer.refused == nil {
			queuedBlocks, queuedBytes = queuedBlocks+1, queuedBytes+int64(len(b.data))
		}
	}
	for index, fresh := range v.fresh {
		// A block that is still on its way is counted when it arrives.
		if b := f.blocks[index]; fresh.prefetched && (b == nil || isClosed(b.ready)) {
			c.counters.prefetchWasted.Add(int64(fresh.unread))
		}
	}
	read := v.traffic.BytesHit + v.traffic.BytesMissed + v.traffic.BytesBypassed
	record := monitor.CloseRecord{
		Event: "file_close", Path: f.path, Size: f.size, BlockSize: f.blockSize,
		Blocks: f.blockCount(), BlocksDone: min(f.storedBlocks()+queuedBlocks, f.blockCount()),
		AccessCount: f.accesses, AttachTime: v.began.Unix(), DetachTime: time.Now().Unix(), Remotes: []string{},
		BytesHit: v.traffic.BytesHit, BytesMissed: v.traffic.BytesMissed, BytesBypassed: v.traffic.BytesBypassed,
		BytesToDisk: v.toDisk + queuedBytes, BytesPrefetch: v.prefetched, ChecksumErrors: v.damaged,
		Opens: v.opens, KernelOpens: v.kernelOpens,
		Sequential: v.readInFull(f.size) && !v.scattered && read <= f.size+f.size/16,
	}
	if v.fresh != nil {
		record.Remotes = append(record.Remotes, c.origin.Traits(f.path).Label)
	}
	if v.buffer && v.readInFull(f.size) {
		c.delivered.add(f.path)
	}
	*v = visit{}
	return record
}
