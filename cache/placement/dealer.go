package placement

import (
	"cmp"
	"slices"
)

// dataset is the files of one directory that were read in the last week.
type dataset struct {
	files        []int32
	reads, bytes float64
	staged       float64 // bytes of the files that the SSD has, or that need no staging
}

// popularity is accesses per replica and GB. The HDD's copy is one replica, and
// the SSD's is up to one more.
func (s *dataset) popularity() float64 {
	return s.reads / (1 + s.staged/s.bytes) / (s.bytes / 1e9)
}

// planDealer gives the datasets that are more popular than the mean a replica
// on the SSD, the most popular first. The write budget is the cap on bytes, and
// the cache picks the SSD with the most room.
func (p *Planner) planDealer(d *draft) {
	datasets := p.datasets()
	var mean float64
	for _, set := range datasets {
		mean += set.popularity() / float64(len(datasets))
	}
	slices.SortStableFunc(datasets, func(a, b *dataset) int { return cmp.Compare(b.popularity(), a.popularity()) })
	for _, set := range datasets {
		// A lone dataset is its own mean, and would otherwise never be staged.
		if set.popularity() <= mean && len(datasets) > 1 {
			return
		}
		for _, i := range set.files {
			if d.full() {
				return
			}
			e := &p.history.entries[i]
			if e.nothingUp {
				continue
			}
			m, ok := d.fromHDD(e.path, reasonPopular)
			e.nothingUp, e.replicated = !ok, !ok && m.resident > 0
			if ok {
				m.Score = set.popularity()
				d.stage(m)
			}
		}
	}
}

func (p *Planner) datasets() []*dataset {
	var datasets []*dataset
	byDir := map[*directory]*dataset{}
	for i := range p.history.entries {
		e := &p.history.entries[i]
		reads := e.fiveDays
		for _, count := range e.Reads[fiveDays:] {
			reads += int32(count)
		}
		if reads == 0 {
			continue
		}
		set := byDir[e.dir]
		if set == nil {
			set = &dataset{}
			byDir[e.dir] = set
			datasets = append(datasets, set)
		}
		set.files = append(set.files, int32(i))
		set.reads += float64(reads)
		set.bytes += float64(e.Size)
		if e.replicated {
			set.staged += float64(e.Size)
		}
	}
	return datasets
}
