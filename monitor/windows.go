package monitor

import "slices"

const longestWindow = 180

var windowMinutes = [...]int64{15, 60, longestWindow}

// Window is the activity in a directory and below it over the last minutes,
// the running minute included.
type Window struct {
	Minutes int64 `json:"minutes"`
	Opens   int64 `json:"opens"`
	Closes  int64 `json:"closes"`
	Traffic
	BytesWritten int64 `json:"bytes_written"`
	BytesRemoved int64 `json:"bytes_removed"`
}

func (w *Window) add(other Window) {
	w.Opens += other.Opens
	w.Closes += other.Closes
	w.Add(other.Traffic)
	w.BytesWritten += other.BytesWritten
	w.BytesRemoved += other.BytesRemoved
}

// minutes has an entry for each minute in which something happened, oldest
// first, so that a quiet directory costs nothing.
type minutes []minute

type minute struct {
	number int64
	sum    Window
}

func (m *minutes) add(now int64, c *counts) {
	if !m.activeWithin(1, now) {
		*m = append(*m, minute{number: now})
	}
	(*m)[len(*m)-1].sum.add(Window{
		Opens: c.opens, Closes: c.closes, Traffic: c.Traffic,
		BytesWritten: c.bytesWritten, BytesRemoved: c.stBlocksRemoved * stBlockSize,
	})
}

func (m *minutes) activeWithin(span, now int64) bool {
	return len(*m) > 0 && now-(*m)[len(*m)-1].number < span
}

func (m *minutes) forget(now int64) {
	*m = slices.DeleteFunc(*m, func(old minute) bool { return now-old.number >= longestWindow })
	if len(*m) == 0 {
		*m = nil
	}
}

func (m *minutes) windows(now int64) []Window {
	windows := make([]Window, len(windowMinutes))
	for i, span := range windowMinutes {
		windows[i].Minutes = span
		for _, past := range *m {
			if now-past.number < span {
				windows[i].add(past.sum)
			}
		}
	}
	return windows
}
