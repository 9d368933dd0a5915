package placement

import (
	"cmp"
	"slices"
	"time"

	"pfcfs/monitor"
)

// The auto policy scores a file by the bytes that the SSD is expected to serve
// from it for each byte that it takes there. A file is staged when its score
// beats that of the files it displaces by the price of a write, which rises as
// the budget runs down, so that the last of it goes to the best files.
const (
	// The price of a write, in reads, with half of the budget left and with none.
	halfPrice = 0.05
	topPrice  = 2.5
	// margin keeps files of nearly equal worth from trading places.
	margin = 1.4

	// headroom is the share of the SSD that only priced stagings may fill. It
	// keeps unproven files out of the gaps that demotions leave, and away from
	// the mark at which a purge would demote far more than they need.
	headroom = 0.02

	// Victims are the lowest scores among the oldest residents: this many times
	// the bytes needed, and at least minSample files.
	sampleFactor = 4
	minSample    = 64

	maxDelivered = 4096
)

// promiseLife frees the room promised to a file whose close was never reported.
const promiseLife = time.Hour

// score rates a file that would take held bytes of the SSD, and of which a job
// reads the given fraction unless the history knows better.
func (p *Planner) score(e *entry, fraction float64, held int64, now time.Time) float64 {
	reads := p.history.reads(e, now.Unix()) + float64(p.announced.upcoming(e.path))
	perRead := cmp.Or(float64(e.Fraction), fraction) * float64(e.Size)
	return reads * min(1, perRead/float64(max(1, held)))
}

func (p *Planner) scoreResident(file monitor.File, now time.Time) float64 {
	if e := p.history.find(file.Path); e != nil {
		return p.score(e, 1, file.Bytes, now)
	}
	// A file that the history has lost counts as read once, at its last access.
	lost := entry{path: file.Path, usage: usage{Size: file.Size, Last: file.LastAccess.Unix()}}
	return p.score(&lost, 1, file.Bytes, now)
}

// candidates ranks the files read since the last cycle and the announced ones.
// A file that is passed over is considered again when it is next read.
func (p *Planner) candidates(d *draft, now time.Time) []staging {
	var ranked []staging
	for _, i := range p.history.fresh {
		e := &p.history.entries[i]
		if p.announced.upcoming(e.path) > 0 {
			continue
		}
		if m, ok := d.fromHDD(e.path, reasonRead); ok {
			m.Score = p.score(e, p.history.typical, m.resident+m.Bytes, now)
			ranked = append(ranked, m)
		}
	}
	for path, file := range p.announced.files {
		e := p.history.find(path)
		if e == nil {
			e = &entry{path: path, usage: usage{Size: file.size}}
		}
		if m, ok := d.announced(path, file.size, float64(e.Fraction)); ok {
			m.Score = p.score(e, p.history.typical, m.resident+m.Bytes, now)
			ranked = append(ranked, m)
		}
	}
	slices.SortFunc(ranked, byScore)
	return ranked
}

func (p *Planner) planAuto(d *draft, now time.Time) {
	d.free -= p.landing.outstanding(now)
	for _, m := range p.candidates(d, now) {
		if d.full() {
			return
		}
		if !d.admissible(m) {
			continue
		}
		if m.Bytes <= d.free-p.headroom() {
			d.choose(m.Move, nil)
			continue
		}
		gain := m.Score - p.price(d.budget)
		if gain <= 0 {
			d.passOver(m.Move, reasonNotWorth)
			continue
		}
		p.sample(d, m.Bytes-d.free, now)
		victims, ok := d.displaced(m.Move)
		switch {
		case !ok:
			d.passOver(m.Move, reasonNoRoom)
		case gain <= margin*meanScore(victims):
			d.passOver(m.Move, reasonNotWorth)
		default:
			d.choose(m.Move, victims)
		}
	}
}

// price is what a byte written must earn, when so much budget is left.
func (p *Planner) price(budget int64) float64 {
	spent := 1 - float64(budget)/float64(max(1, p.budget.capacity))
	return halfPrice * spent / (1 - spent + halfPrice/topPrice)
}

// sample draws enough residents to choose need bytes of victims among them.
func (p *Planner) sample(d *draft, need int64, now time.Time) {
	if need <= 0 || (d.victimBytes >= 2*need && len(d.victims) >= minSample/2) {
		return
	}
	drawn := d.offered == nil && p.offerDelivered(d, now)
	for d.victimBytes < sampleFactor*need || len(d.victims) < minSample+len(d.offered) {
		if !d.draw(func(file monitor.File) float64 { return p.scoreResident(file, now) }) {
			break
		}
		drawn = true
	}
	if drawn {
		slices.SortFunc(d.victims, func(a, b Move) int { return cmp.Compare(a.Score, b.Score) })
	}
}

// noteDelivered remembers a new file whose announced reads are used up. It may
// well be done with, but it is the last that a sample of old residents would find.
func (p *Planner) noteDelivered(path string) {
	if p.history.find(path) == nil {
		p.delivered = append(p.delivered[max(0, len(p.delivered)+1-maxDelivered):], path)
	}
}

// offerDelivered adds the oldest of those files to the victims, and forgets the
// ones that have left the SSD or been read again.
func (p *Planner) offerDelivered(d *draft, now time.Time) bool {
	d.offered = map[string]bool{}
	p.delivered = slices.DeleteFunc(p.delivered, func(path string) bool {
		if len(d.offered) == minSample || d.listed[path] {
			return false
		}
		e := p.history.find(path)
		file, resident := d.view.Resident(path)
		if !resident || file.Pinned || d.offered[path] || (e != nil && e.Repeats[weeks] > 0) {
			return true
		}
		if e != nil && !file.Open {
			d.offered[path] = true
			d.addVictim(path, file.Bytes, p.score(e, 1, file.Bytes, now))
		}
		return false
	})
	return len(d.offered) > 0
}

// meanScore is weighted by bytes, and zero for no files.
func meanScore(files []Move) float64 {
	var served, bytes float64
	for _, file := range files {
		served += file.Score * float64(file.Bytes)
		bytes += float64(file.Bytes)
	}
	return served / max(1, bytes)
}

func (p *Planner) headroom() int64 { return int64(headroom * float64(p.budget.capacity)) }

// autoInterval is a minute, or longer when there are many announcements to rank.
func (p *Planner) autoInterval() time.Duration {
	return min(max(time.Minute, time.Duration(len(p.announced.files))*time.Second), 10*time.Minute)
}

// lands reports whether the misses of a file being opened go to the SSD: only
// if all of it would fit, beside all that the other open files may still write.
func (p *Planner) lands(path string, size, ssdFree int64, now time.Time) bool {
	if _, ok := p.landing.files[path]; ok {
		return true
	}
	if size+p.landing.outstanding(now) > min(ssdFree-p.headroom(), p.Budget(now)) {
		return false
	}
	p.landing.files[path] = promise{size, now}
	p.landing.bytes += size
	return true
}

// landing is the SSD room promised to open files. Without it, a scan that opens
// many files at once would be offered the same free room many times over.
type landing struct {
	files map[string]promise
	bytes int64
	swept time.Time
}

type promise struct {
	bytes int64
	made  time.Time
}

func (l *landing) release(path string) {
	l.bytes -= l.files[path].bytes
	delete(l.files, path)
}

func (l *landing) outstanding(now time.Time) int64 {
	if len(l.files) > 0 && now.Sub(l.swept).Abs() > promiseLife/4 {
		l.swept = now
		for path, promised := range l.files {
			if now.Sub(promised.made).Abs() > promiseLife {
				l.release(path)
			}
		}
	}
	return l.bytes
}
