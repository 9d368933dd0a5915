package predict

import "math"

// ledger bounds what a pattern's wrong guesses cost. Reads earn an allowance.
// A guessed block is charged its expected waste at once, and the charge is
// corrected when the block is read or the reader has gone past it.
type ledger struct {
	blockSize int64
	bytesRead float64
	needed    float64 // bytesRead, rounded out to the blocks that hold them
	wasted    float64
	open      map[int64]guess // by block number
}

type guess struct {
	chance  float64
	expires int // the run by which the block should have been read
}

const (
	// amplification is the aim for bytes fetched over bytes read.
	amplification = 3.5
	// leastShare of the needed blocks may be wasted even where the rounding of
	// small reads to blocks has used up the amplification.
	leastShare = 1.0 / 6
	// ledgerSpan, in blocks, is how far back good and bad guesses count.
	ledgerSpan = 1024
)

// read takes note of a read that brought its run to runBytes, and the blocks
// under that run to grown bytes more.
func (l *ledger) read(r Range, runBytes, grown int64) {
	// A run longer than the kernel's window ends in bytes that only the kernel wanted.
	wanted := func(n int64) int64 { return n - min(max(n-kernelWindow, 0), 3*kernelWindow/2) }
	l.bytesRead += float64(wanted(runBytes) - wanted(max(runBytes-r.Length, 0)))
	l.needed += float64(grown)
	if l.needed > float64(ledgerSpan*l.blockSize) {
		l.bytesRead, l.needed, l.wasted = l.bytesRead/2, l.needed/2, l.wasted/2
	}
	for block := r.Offset / l.blockSize; len(l.open) > 0 && block*l.blockSize < r.end(); block++ {
		if g, ok := l.open[block]; ok {
			l.wasted -= (1 - g.chance) * float64(l.blockSize)
			delete(l.open, block)
		}
	}
}

func (l *ledger) guessed(block int64) bool {
	_, ok := l.open[block]
	return ok
}

func (l *ledger) charge(block int64, g guess) {
	if l.open == nil {
		l.open = map[int64]guess{}
	}
	l.open[block] = g
	l.wasted += (1 - g.chance) * float64(l.blockSize)
}

// expire writes off the guesses that should have come true before this run.
func (l *ledger) expire(run int) {
	lost := 0.0
	for block, g := range l.open {
		if g.expires < run {
			lost += g.chance
			delete(l.open, block)
		}
	}
	l.wasted += lost * float64(l.blockSize)
}

// price is how many round trips must be saved for each block that is wasted.
// It rises steeply as the allowance runs out, until no guess is worth it.
func (l *ledger) price() float64 {
	allowance := max(amplification*l.bytesRead-l.needed, leastShare*l.needed)
	credit := (allowance - l.wasted) / float64(l.blockSize)
	return max(0.01, 0.25*math.Exp2(-credit/8))
}
