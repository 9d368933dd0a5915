package placement

import (
	"cmp"
	"slices"
	"time"
)

const (
	minReads     = 5 // in five days, for the bytes policy
	jobsInterval = 20 * time.Minute
)

// planFrequency stages the files read most often in five days.
func (p *Planner) planFrequency(d *draft) {
	p.stageRanked(d, 1, func(e *entry) float32 { return float32(e.fiveDays) })
}

// planBytes stages the often read files of which jobs read the largest share.
func (p *Planner) planBytes(d *draft) {
	p.stageRanked(d, minReads, func(e *entry) float32 { return e.Fraction })
}

// planJobs stages announced files by upcoming reads times the mean fraction
// read. What budget they leave goes as under the bytes policy, at score 0.
func (p *Planner) planJobs(d *draft) {
	var ranked []staging
	for path, file := range p.announced.files {
		var fraction float64
		if e := p.history.find(path); e != nil {
			fraction = float64(e.Fraction)
		}
		if m, ok := d.announced(path, file.size, fraction); ok {
			m.Score = float64(len(file.lapses)) * cmp.Or(fraction, unknownFraction)
			ranked = append(ranked, m)
		}
	}
	slices.SortFunc(ranked, byScore)
	for _, m := range ranked {
		if d.full() {
			return
		}
		d.stage(m)
	}
	first := len(d.moves)
	p.planBytes(d)
	for i := range d.moves[first:] {
		d.moves[first+i].Score = 0
	}
}

// stageRanked stages, best score first, the files with at least so many reads.
func (p *Planner) stageRanked(d *draft, reads int32, score func(*entry) float32) {
	var ranked ranking
	for i := range p.history.entries {
		if e := &p.history.entries[i]; e.fiveDays >= reads && !e.nothingUp {
			ranked = append(ranked, rank{score(e), int32(i)})
		}
	}
	for best := range ranked.descending() {
		if d.full() {
			return
		}
		e := &p.history.entries[best.entry]
		m, ok := d.fromHDD(e.path, reasonRead)
		if e.nothingUp = !ok; ok {
			m.Score = float64(best.score)
			d.stage(m)
		}
	}
}
