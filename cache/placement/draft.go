package placement

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"pfcfs/monitor"
)

// maxPassedOver ends a ranking: after so many files that were not chosen, the
// budget or the room is as good as gone.
const maxPassedOver = 100

// Why a file moves or stays.
const (
	reasonRoom      = "makes room"
	reasonNoBudget  = "over the write budget"
	reasonNoRoom    = "no room on the SSD"
	reasonNotWorth  = "worth too little for the writes and the room"
	reasonAnnounced = "announced"
	reasonRead      = "read lately"
	reasonPopular   = "in a popular directory"
)

// draft is a plan in the making, with the room and the budget that it leaves.
type draft struct {
	view         View
	free, budget int64
	moves        []Move
	listed       map[string]bool
	passedOver   int

	// victims are the residents drawn so far that may still be demoted, in the
	// order in which they would go.
	victims     []Move
	victimBytes int64
	offered     map[string]bool // victims that were added out of turn
	next        func() (monitor.File, bool)
	stop        func()
}

func newDraft(view View, budget int64) *draft {
	return &draft{view: view, free: view.Free(), budget: budget, listed: map[string]bool{}}
}

func (d *draft) close() {
	if d.stop != nil {
		d.stop()
	}
}

func (d *draft) full() bool { return d.passedOver >= maxPassedOver }

// draw adds the next oldest resident to the victims, with the score that rate
// gives it, and reports whether there was one.
func (d *draft) draw(rate func(monitor.File) float64) bool {
	if d.next == nil {
		d.next, d.stop = iter.Pull(d.view.Residents())
		d.victims = slices.Grow(d.victims, minSample)
	}
	for {
		file, ok := d.next()
		if !ok {
			return false
		}
		if file.Open || file.Pinned || d.listed[file.Path] || d.offered[file.Path] {
			continue
		}
		d.addVictim(file.Path, file.Bytes, rate(file))
		return true
	}
}

func (d *draft) addVictim(path string, bytes int64, score float64) {
	d.victims = append(d.victims, Move{Path: path, To: monitor.HDD, Bytes: bytes, Score: score, Chosen: true, Reason: reasonRoom})
	d.victimBytes += bytes
}

// displaced returns the first victims that together make room for m, and
// whether they do.
func (d *draft) displaced(m Move) ([]Move, bool) {
	need := m.Bytes - d.free
	if need > d.victimBytes {
		return nil, false
	}
	count := 0
	for ; need > 0; count++ {
		need -= d.victims[count].Bytes
	}
	return d.victims[:count], true
}

// spare takes a file that is about to gain blocks on the SSD off the victims.
func (d *draft) spare(path string) {
	for i, victim := range d.victims {
		if victim.Path == path {
			d.victimBytes -= victim.Bytes
			d.victims = append(d.victims[:i], d.victims[i+1:]...)
			return
		}
	}
}

// choose adds m to the plan, after the victims that displaced gave for it.
func (d *draft) choose(m Move, victims []Move) {
	for _, victim := range victims {
		d.free += victim.Bytes
		d.victimBytes -= victim.Bytes
		d.listed[victim.Path] = true
		d.moves = append(d.moves, victim)
	}
	d.victims = d.victims[len(victims):]
	d.free -= m.Bytes
	d.budget -= m.Bytes
	m.Chosen = true
	d.moves = append(d.moves, m)
}

func (d *draft) passOver(m Move, reason string) {
	d.passedOver++
	m.Reason = reason
	d.moves = append(d.moves, m)
}

// admissible lists m's file, once, and reports whether the budget covers it.
func (d *draft) admissible(m staging) bool {
	if d.listed[m.Path] {
		return false
	}
	d.listed[m.Path] = true
	if m.resident > 0 {
		d.spare(m.Path)
	}
	if m.Bytes > d.budget {
		d.passOver(m.Move, reasonNoBudget)
		return false
	}
	return true
}

// stage chooses m if the budget allows, making room in LRU order.
func (d *draft) stage(m staging) {
	if !d.admissible(m) {
		return
	}
	for d.free+d.victimBytes < m.Bytes {
		if !d.draw(func(monitor.File) float64 { return 0 }) {
			break
		}
	}
	if victims, ok := d.displaced(m.Move); ok {
		d.choose(m.Move, victims)
	} else {
		d.passOver(m.Move, reasonNoRoom)
	}
}

// staging is a move to the SSD that is being considered.
type staging struct {
	Move
	resident int64 // what the SSD has of the file already
}

// fromHDD describes staging the blocks that the HDD holds. It reports false if
// the SSD seems to have them all.
func (d *draft) fromHDD(path, reason string) (staging, bool) {
	size, ssd, hdd := d.view.Held(path)
	bytes := min(hdd, size-ssd)
	return staging{Move{Path: path, To: monitor.SSD, Bytes: bytes, Reason: reason}, ssd}, bytes > 0
}

// announced describes staging the input of a job that reads the given fraction
// of it, 0 if that is unknown. Where earlier jobs left that much in the cache,
// their blocks are taken for the ones that matter; otherwise the whole file is.
func (d *draft) announced(path string, size int64, fraction float64) (staging, bool) {
	_, ssd, hdd := d.view.Held(path)
	m := staging{Move{Path: path, To: monitor.SSD, Bytes: min(hdd, size-ssd), Reason: reasonAnnounced}, ssd}
	if ssd+hdd < size && (fraction == 0 || float64(ssd+hdd) < 0.9*fraction*float64(size)) {
		m.Bytes, m.Whole = size-ssd, true
	}
	return m, m.Bytes > 0
}

// byScore orders stagings best first, and equal ones by path so that plans repeat.
func byScore(a, b staging) int {
	if order := cmp.Compare(b.Score, a.Score); order != 0 {
		return order
	}
	return strings.Compare(a.Path, b.Path)
}
