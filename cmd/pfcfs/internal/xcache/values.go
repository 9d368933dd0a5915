package xcache

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"pfcfs/purge/units"
)

// words hands out a directive's arguments, and keeps the first error.
type words struct {
	rest []string
	err  error
}

func (w *words) more() bool { return w.err == nil && len(w.rest) > 0 }

func (w *words) fail(format string, args ...any) {
	if w.err == nil {
		w.err = fmt.Errorf(format, args...)
	}
}

func (w *words) next(what string) (word string) {
	if len(w.rest) == 0 {
		w.fail("%s is missing", what)
		return ""
	}
	word, w.rest = w.rest[0], w.rest[1:]
	return word
}

func (w *words) keyword() string { return strings.ToLower(w.next("an option")) }

// end refuses what is left over, such as a unit that stands apart from its number.
func (w *words) end() error {
	if w.more() {
		w.fail("unexpected %.40q", w.rest[0])
	}
	return w.err
}

func (w *words) count(what string) int {
	word := w.next(what)
	n, err := strconv.ParseUint(word, 10, 20)
	if err != nil {
		w.fail("%s must be a whole number below a million, not %.40q", what, word)
	}
	return int(n)
}

func (w *words) size(what string) int64 {
	bytes, err := units.ParseSize(w.next(what))
	if err != nil {
		w.fail("%s: %w", what, err)
	}
	return bytes
}

// duration takes a bare number as seconds, and returns it as pfcfs spells it.
func (w *words) duration(what string) string {
	word := strings.ToLower(w.next(what))
	if _, err := strconv.ParseUint(word, 10, 64); err == nil {
		word += "s"
	}
	if length, err := units.ParseDuration(word); err != nil {
		w.fail("%s: %w", what, err)
	} else if length < time.Second {
		w.fail("%s must be a second or more", what)
	}
	return word
}

// level is a fraction of the disk, or a size.
type level struct {
	fraction float64
	bytes    int64
}

func (w *words) level(what string) level {
	if len(w.rest) > 0 && strings.IndexAny(w.rest[0], "kmgtpbKMGTPB") > 0 {
		return level{bytes: w.size(what)}
	}
	word := w.next(what)
	fraction, err := strconv.ParseFloat(word, 64)
	if err != nil || !(0 <= fraction && fraction <= 1) {
		w.fail("%s must be a fraction from 0 to 1, or a size such as 500g, not %.40q", what, word)
	}
	return level{fraction: fraction}
}

// exactSize writes a size in the largest unit that loses nothing.
func exactSize(bytes int64) string {
	unit := "B"
	for _, next := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if bytes == 0 || bytes%1024 != 0 {
			break
		}
		bytes, unit = bytes/1024, next
	}
	return strconv.FormatInt(bytes, 10) + unit
}
