// Package simulate replays access traces through the cache's own placement and
// purge code, against tiers that exist only as numbers.
//
// A Trace is parsed once and never changed, so any number of replays share it.
// Traces say how much of a file was read but not where, which fixes the model:
//   - Reads of a file nest: a smaller one is part of every larger one.
//   - An access happens in an instant, at the time of its close.
//   - Moves take no time, and every policy starts with empty tiers.
package simulate

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// Trace is a series of accesses in order of time.
type Trace struct {
	accesses []access
	files    []file
	ids      map[string]int32
	summary  Summary
}

// Summary describes a trace.
type Summary struct {
	Synthetic string `json:"synthetic,omitempty"` // the kind and seed of a generated trace
	Records   int64  `json:"records"`
	Files     int64  `json:"files"`
	Start     int64  `json:"start"` // epoch seconds
	End       int64  `json:"end"`
	BytesRead int64  `json:"bytes_read"`
	// DistinctBytes is what a cache would hold that never dropped anything.
	DistinctBytes int64 `json:"distinct_bytes"`
	TotalSize     int64 `json:"total_size"` // of the files
	// Estimated counts the records with reads that the kernel served and nobody measured.
	Estimated int64 `json:"estimated_records"`
	Ignored   int64 `json:"ignored_records"` // other events, and opens that read nothing
	Malformed int64 `json:"malformed_lines"`
}

type file struct {
	path string
	size int64 // the largest that the trace gives
}

// access is a record reduced to what a replay needs.
type access struct {
	bytes      int64 // of all its opens together
	at         uint32
	file       int32
	opens      uint16
	unmeasured uint16 // opens that bytes leaves out; none after finish
	sequential bool
}

// extent is how many distinct bytes the access read.
func (a *access) extent(size int64) int64 {
	return min(size, max(1, a.bytes/int64(a.opens-a.unmeasured)))
}

// record is one access as a trace file gives it.
type record struct {
	path               []byte
	size, at, bytes    int64
	opens, kernelOpens int64
	sequential         bool
}

func newTrace() *Trace { return &Trace{ids: map[string]int32{}} }

// Summary returns the trace's totals.
func (t *Trace) Summary() Summary { return t.summary }

func (t *Trace) add(r *record) {
	if r.size == 0 || (r.bytes == 0 && r.kernelOpens == 0) {
		t.summary.Ignored++
		return
	}
	id, known := t.ids[string(r.path)]
	if !known {
		id = t.intern(string(r.path))
	}
	t.files[id].size = max(t.files[id].size, r.size)
	opens := min(max(1, r.opens, r.kernelOpens), math.MaxUint16)
	t.accesses = append(t.accesses, access{
		bytes: r.bytes, at: uint32(r.at), file: id,
		opens: uint16(opens), unmeasured: uint16(min(r.kernelOpens, opens)), sequential: r.sequential,
	})
}

// intern numbers a path. Servers log "//store/a" and "/store/a" for one file.
func (t *Trace) intern(spelling string) int32 {
	path := "/" + strings.TrimLeft(spelling, "/")
	id, known := t.ids[path]
	if !known {
		id = int32(len(t.files))
		t.files = append(t.files, file{path: path})
		t.ids[path] = id
	}
	if spelling != path {
		t.ids[spelling] = id
	}
	return id
}

// finish orders the accesses and sums them up. An open that the kernel served
// is taken to read what the file's last measured one did, or else all of it.
func (t *Trace) finish() error {
	if len(t.accesses) == 0 {
		return errEmpty
	}
	sortByTime(t.accesses)
	measured := make([]int64, len(t.files))
	largest := make([]int64, len(t.files))
	s := &t.summary
	for i := range t.accesses {
		a := &t.accesses[i]
		size := t.files[a.file].size
		if a.unmeasured < a.opens && a.bytes > 0 {
			measured[a.file] = a.extent(size)
		}
		if a.unmeasured > 0 {
			guess := int64(a.unmeasured) * cmp.Or(measured[a.file], size)
			a.bytes, a.unmeasured = min(maxBytes, a.bytes+guess), 0
			s.Estimated++
		}
		largest[a.file] = max(largest[a.file], a.extent(size))
		if s.BytesRead += a.bytes; s.BytesRead > maxTotalBytes {
			return errTooLarge
		}
	}
	for id, bytes := range largest {
		s.DistinctBytes += bytes
		if s.TotalSize += t.files[id].size; s.TotalSize > maxTotalBytes/2 {
			return errTooLarge
		}
	}
	s.Records, s.Files = int64(len(t.accesses)), int64(len(t.files))
	s.Start, s.End = int64(t.accesses[0].at), int64(t.accesses[len(t.accesses)-1].at)
	return nil
}

// sortByTime is a stable radix sort. The library's stable sort takes longer on
// ten million merged records than all the replays together.
func sortByTime(accesses []access) {
	if slices.IsSortedFunc(accesses, func(a, b access) int { return cmp.Compare(a.at, b.at) }) {
		return
	}
	from, to := accesses, make([]access, len(accesses))
	for _, shift := range []int{0, 16} {
		next := make([]int, 1<<16+1)
		for i := range from {
			next[int(uint16(from[i].at>>shift))+1]++
		}
		for digit := range 1 << 16 {
			next[digit+1] += next[digit]
		}
		for _, a := range from {
			digit := uint16(a.at >> shift)
			to[next[digit]] = a
			next[digit]++
		}
		from, to = to, from
	}
}
