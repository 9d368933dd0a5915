package placement

import (
	"iter"
	"slices"
	"time"

	"pfcfs/monitor"
)

const gb = 1_000_000_000

var start = time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)

type held struct{ size, ssd, hdd int64 }

// site is a View for tests.
type site struct {
	free      int64
	files     map[string]held
	residents []monitor.File
}

func newSite(free int64) *site { return &site{free: free, files: map[string]held{}} }

func (s *site) Free() int64                       { return s.free }
func (s *site) Residents() iter.Seq[monitor.File] { return slices.Values(s.residents) }

func (s *site) Held(path string) (size, ssd, hdd int64) {
	file := s.files[path]
	return file.size, file.ssd, file.hdd
}

func (s *site) Resident(path string) (monitor.File, bool) {
	for _, file := range s.residents {
		if file.Path == path {
			return file, true
		}
	}
	return monitor.File{}, false
}

func (s *site) onSSD(path string, lastAccess time.Time) {
	s.files[path] = held{size: gb, ssd: gb}
	s.residents = append(s.residents, monitor.File{Path: path, Size: gb, Bytes: gb, LastAccess: lastAccess, Accesses: 1})
}

// readFromHDD has jobs read a share of a 1 GB file, which the HDD then holds.
func (s *site) readFromHDD(p *Planner, path string, times int, fraction float64, now time.Time) {
	s.files[path] = held{size: gb, hdd: int64(fraction * gb)}
	read(p, path, times, fraction, now)
}

func read(p *Planner, path string, times int, fraction float64, now time.Time) {
	for range times {
		p.Closed(monitor.CloseRecord{Path: path, Size: gb, Opens: 1, BytesHit: int64(fraction * gb)}, now)
	}
}

func expect(p *Planner, path string, times int, now time.Time) {
	for range times {
		p.Expect(path, gb, now)
	}
}

// chosen lists the paths that a plan moves to a tier.
func chosen(moves []Move, to monitor.Tier) (paths []string) {
	for _, move := range moves {
		if move.Chosen && move.To == to {
			paths = append(paths, move.Path)
		}
	}
	return paths
}
