package predict

import "sort"

// Layout says where each column of each cluster lies in a file.
//
// It maps the file onto an even one, in which every cluster is the average
// cluster. There a scan of some columns repeats exactly, however much the real
// clusters differ. A Layout only sharpens guesses that the reads led to: a
// wrong one wastes no more than any wrong guess. The nil Layout changes nothing.
type Layout struct {
	// Each holds the start of every column of every cluster, and the end of the last.
	real, even []float64
}

// newLayout returns nil unless bounds ascend and make several whole clusters.
func newLayout(bounds []float64, columns int) *Layout {
	const leastClusters = 4
	chunks := len(bounds) - 1
	if columns == 0 || chunks%columns != 0 || chunks/columns < leastClusters {
		return nil
	}
	widths := make([]float64, columns)
	for i := range chunks {
		if bounds[i+1] <= bounds[i] {
			return nil
		}
		widths[i%columns] += (bounds[i+1] - bounds[i]) / float64(chunks/columns)
	}
	l := &Layout{real: bounds, even: make([]float64, len(bounds))}
	l.even[0] = bounds[0]
	for i := range chunks {
		l.even[i+1] = l.even[i] + widths[i%columns]
	}
	return l
}

func (l *Layout) toEven(s span) span {
	if l == nil {
		return s
	}
	return span{interpolate(l.real, l.even, s.start), interpolate(l.real, l.even, s.end)}
}

func (l *Layout) toReal(s span) span {
	if l == nil {
		return s
	}
	return span{interpolate(l.even, l.real, s.start), interpolate(l.even, l.real, s.end)}
}

func interpolate(from, to []float64, at float64) float64 {
	i := sort.SearchFloat64s(from, at)
	if i == 0 || i == len(from) {
		i = min(i, len(from)-1)
		return to[i] + at - from[i]
	}
	return to[i-1] + (at-from[i-1])/(from[i]-from[i-1])*(to[i]-to[i-1])
}
