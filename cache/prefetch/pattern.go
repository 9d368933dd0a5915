package prefetch

import (
	"math"
	"slices"
)

const (
	maxPeriod  = 32  // runs in one cluster
	maxSamples = 16  // earlier clusters that a guess rests on
	maxDepth   = 96  // runs to look ahead
	maxRuns    = 384 // runs remembered
)

// pattern predicts runs from the runs before them.
//
// A columnar file is a row of clusters, and a program reads the same few
// columns of each, so the gaps between its runs repeat with some period, but
// only roughly. Each earlier cluster therefore gives one opinion on where a
// coming run lies, and a block's chance of being read is the share of opinions
// that cover it. Where they agree the pattern looks many clusters ahead. Where
// they scatter it stops, and starts again from the next run that it sees.
type pattern struct {
	runs   []*run // in the order in which they began
	count  int    // runs ever seen
	replan int    // the count at which to look further ahead
	ledger ledger
}

// span is one opinion on where a run lies.
type span struct{ start, end float64 }

// begin takes note of a new run and returns the blocks to fetch, soonest first.
func (p *pattern) begin(current *run, waited bool, window int64, c Config) []Range {
	if len(p.runs) == maxRuns {
		p.runs = slices.Delete(p.runs, 0, 1)
	}
	p.runs = append(p.runs, current)
	p.count++
	p.ledger.expire(p.count)
	if !waited && p.count < p.replan {
		return nil // let a batch build up
	}
	period := p.period()
	if period == 0 {
		return nil
	}
	past := p.runs[p.regularSince(period):]
	var ranges []Range
	step := 0
	for ; step <= maxDepth && window > 0; step++ {
		opinions := predict(past, period, step)
		if len(opinions) < 2 {
			break
		}
		votes := tally(opinions, window, c)
		// The next run is always worth a try. A later one can wait for a better anchor.
		if step > 1 && !sharp(votes) {
			break
		}
		for _, v := range votes {
			if v.chance < p.ledger.threshold() || window <= 0 {
				continue
			}
			window -= c.BlockSize
			block := c.align(v.block*c.BlockSize, v.block*c.BlockSize+1)
			demanded := block.Offset < current.end && block.end() > current.start
			if !demanded && p.ledger.charge(v.block, guess{v.chance, p.count + step + period}) {
				ranges = append(ranges, block)
			}
		}
	}
	p.replan = p.count + step/4
	return ranges
}

// period returns the number of runs after which the gaps repeat best, or 0.
func (p *pattern) period() int {
	last := len(p.runs) - 1
	gap := func(i int) float64 { return float64(p.runs[i].start - p.runs[i-1].start) }
	best, bestError := 0, math.Inf(1)
	for period := 1; period <= maxPeriod; period++ {
		pairs := min(last-period, max(2*period, 24))
		if pairs < max(period, 2) {
			break
		}
		sum := 0.0
		for i := last; i > last-pairs; i-- {
			a, b := gap(i), gap(i-period)
			sum += math.Abs(a-b) / (math.Abs(a) + math.Abs(b) + 1)
		}
		// Random gaps differ by about 0.7 on this scale. A few pairs can agree by
		// luck, so they must agree closely; and a multiple of the true period
		// fits as well as it does, so a longer one must fit clearly better.
		mean := sum / float64(pairs)
		if mean < min(0.3, 0.03*float64(pairs)) && mean < 0.7*bestError-0.001 {
			best, bestError = period, mean
		}
	}
	return best
}

// regularSince returns the first run of the stretch in which clusters have
// been of about the present size, leaving out what came before a seek.
func (p *pattern) regularSince(period int) int {
	stride := func(i int) float64 { return float64(p.runs[i].start - p.runs[i-period].start) }
	last := len(p.runs) - 1
	for i := last; i >= period; i-- {
		if ratio := stride(i) / stride(last); !(ratio > 1.0/8 && ratio < 8) {
			return i - period + 1
		}
	}
	return 0
}

// predict returns opinions on the run that comes step runs after the last one.
// It tries each way in which clusters are known to vary, and keeps the one
// under which the earlier clusters agree best.
func predict(runs []*run, period, step int) []span {
	last := len(runs) - 1
	// The same distance from the last run as before, stretched by how a
	// measure of this cluster's size compares with that of the earlier one.
	anchored := func(size func(i int) int64) []span {
		opinions := make([]span, 0, maxSamples)
		for i := last - period; i >= 0 && len(opinions) < maxSamples; i -= period {
			if i+step >= last || size(i) == 0 {
				continue
			}
			scale := float64(size(last)) / float64(size(i))
			place := func(at int64) float64 { return float64(runs[last].start) + scale*float64(at-runs[i].start) }
			opinions = append(opinions, span{place(runs[i+step].start), place(runs[i+step].end)})
		}
		return opinions
	}
	best := anchored(func(int) int64 { return 1 })
	if len(best) < 3 {
		return best // too few to choose by
	}
	consider := func(other []span) {
		if len(other) >= 3 && scatter(other) < 0.9*scatter(best) {
			best = other
		}
	}
	if step > 0 {
		consider(onGrid(runs, period, step))
	}
	consider(anchored(func(i int) int64 { return runs[i].start - runs[max(i-1, 0)].start }))
	// The last run has had one read so far. That is its length only where runs are short.
	if step > 0 && max(runs[last].length(), runs[last-period].length()) < kernelWindow {
		consider(anchored(func(i int) int64 { return runs[i].length() }))
	}
	return best
}

// onGrid supposes clusters of one size, inside which the runs wander.
func onGrid(runs []*run, period, step int) []span {
	last := len(runs) - 1
	pairs := len(runs) / 2
	clusters := (len(runs) - pairs) / period
	if clusters == 0 {
		return nil
	}
	stride := 0.0
	for i := last; i > last-pairs; i-- {
		stride += float64(runs[i].start-runs[i-clusters*period].start) / float64(clusters*pairs)
	}
	opinions := make([]span, 0, maxSamples)
	for back := step/period + 1; last+step >= back*period && len(opinions) < maxSamples; back++ {
		r, shift := runs[last+step-back*period], float64(back)*stride
		opinions = append(opinions, span{float64(r.start) + shift, float64(r.end) + shift})
	}
	return opinions
}

// scatter is the mean distance of the opinions' ends from their average.
func scatter(opinions []span) float64 {
	n := float64(len(opinions))
	var mean, sum float64
	for _, o := range opinions {
		mean += o.end / n
	}
	for _, o := range opinions {
		sum += math.Abs(o.end - mean)
	}
	return sum / (n - 1)
}

type vote struct {
	block  int64
	chance float64
}

// tally returns, in file order, the blocks that the opinions cover, taking at
// most limit bytes of each.
func tally(opinions []span, limit int64, c Config) []vote {
	var blocks []int64
	for _, o := range opinions {
		start := max(o.start, 0)
		end := min(o.end, float64(c.Size), start+float64(min(limit, 2*maxRequest)))
		if start >= end {
			continue
		}
		for block := int64(start) / c.BlockSize; block*c.BlockSize < int64(end); block++ {
			blocks = append(blocks, block)
		}
	}
	slices.Sort(blocks)
	var votes []vote
	for i, block := range blocks {
		if i == 0 || block != blocks[i-1] {
			votes = append(votes, vote{block: block})
		}
		votes[len(votes)-1].chance += 1 / float64(len(opinions))
	}
	return votes
}

// sharp reports whether the opinions mostly cover the same blocks.
func sharp(votes []vote) bool {
	var covered, agreed float64
	for _, v := range votes {
		covered += v.chance
		agreed += v.chance * v.chance
	}
	return agreed > 0.55*covered
}
