package placement

import (
	"slices"
	"time"
)

const (
	// AnnouncementLife is how long an announced read is awaited.
	AnnouncementLife = 24 * time.Hour

	maxAnnounced = 1 << 18
)

// announcement is the awaited reads of one file.
type announcement struct {
	size   int64
	lapses []int64 // epoch seconds, one per read, earliest first
}

type announcements struct {
	files map[string]*announcement
	reads int
	swept int64 // epoch seconds of the last pass over all files
}

func (a *announcements) add(path string, size int64, now time.Time) bool {
	if a.reads >= maxAnnounced {
		a.lapse(now)
	}
	return a.insert(path, size, now.Add(AnnouncementLife).Unix())
}

func (a *announcements) insert(path string, size, lapses int64) bool {
	if a.reads >= maxAnnounced {
		return false
	}
	file := a.files[path]
	if file == nil {
		file = &announcement{}
		a.files[path] = file
	}
	file.size = size
	at, _ := slices.BinarySearch(file.lapses, lapses+1)
	file.lapses = slices.Insert(file.lapses, at, lapses)
	a.reads++
	return true
}

// use takes the oldest announcement of the file that has not lapsed, and
// reports whether that left none.
func (a *announcements) use(path string, now time.Time) (last bool) {
	file := a.files[path]
	if file == nil {
		return false
	}
	a.drop(path, file, min(file.lapsed(now)+1, len(file.lapses)))
	return len(file.lapses) == 0
}

func (a *announcements) lapse(now time.Time) {
	if a.swept == now.Unix() {
		return
	}
	a.swept = now.Unix()
	for path, file := range a.files {
		a.drop(path, file, file.lapsed(now))
	}
}

func (a *announcements) drop(path string, file *announcement, reads int) {
	file.lapses = file.lapses[reads:]
	a.reads -= reads
	if len(file.lapses) == 0 {
		delete(a.files, path)
	}
}

func (a *announcements) upcoming(path string) int {
	if file := a.files[path]; file != nil {
		return len(file.lapses)
	}
	return 0
}

func (f *announcement) lapsed(now time.Time) int {
	count, _ := slices.BinarySearch(f.lapses, now.Unix()+1)
	return count
}
