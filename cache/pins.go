package cache

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"pfcfs/cache/internal/catalog"
)

// pinsFile is kept in every cache directory and outside the index, so pins
// outlive the loss of either. Its first line is the time of the last change in
// Unix nanoseconds, and each further line is a quoted path.
const pinsFile = "pins"

type pinSet struct {
	changed int64
	paths   map[string]struct{}
}

// pins holds the paths that no purge may remove. A pinned directory covers all below it.
type pins struct {
	changing sync.Mutex
	current  atomic.Pointer[pinSet]
}

func (p *pins) get() pinSet {
	if set := p.current.Load(); set != nil {
		return *set
	}
	return pinSet{}
}

func (p *pins) covers(path string) bool {
	_, covered := p.get().cover(path)
	return covered
}

// cover returns the nearest pin at or above path.
func (s pinSet) cover(path string) (string, bool) {
	for len(s.paths) > 0 {
		if _, pinned := s.paths[path]; pinned {
			return path, true
		} else if path == "/" {
			break
		}
		path, _ = catalog.Split(path)
	}
	return "", false
}

func (s pinSet) encode() []byte {
	text := fmt.Appendf(nil, "%d\n", s.changed)
	for _, path := range slices.Sorted(maps.Keys(s.paths)) {
		text = append(strconv.AppendQuote(text, path), '\n')
	}
	return text
}

// decodePins keeps every line that it can read.
func decodePins(text string) (set pinSet, err error) {
	set.paths = map[string]struct{}{}
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		if pin, bad := strconv.Unquote(line); bad == nil && path.IsAbs(pin) {
			set.paths[path.Clean(pin)] = struct{}{}
		} else if changed, bad := strconv.ParseInt(line, 10, 64); bad == nil && i == 0 {
			set.changed = changed
		} else if line != "" && err == nil {
			err = fmt.Errorf("line %d is not a quoted path", i+1)
		}
	}
	return set, err
}

// adopt takes a volume's pins if they are the newest, and otherwise gives it ours.
// A directory whose pins are unknown cannot be used, since a purge would take them.
func (p *pins) adopt(v *volume) error {
	p.changing.Lock()
	defer p.changing.Unlock()
	text, err := v.dir.ReadFile(pinsFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	theirs, err := decodePins(string(text))
	if err != nil {
		_ = v.dir.WriteFile(pinsFile+".damaged", text) // the original stays until the next change
		v.cache.log.Warn().Str("file", path.Join(v.slot.dir, pinsFile)).Err(err).Msg("some pins could not be read; the file is kept as pins.damaged")
	}
	ours, behind := p.get(), []*volume{v}
	if theirs.changed > ours.changed || (ours.changed == 0 && len(theirs.paths) > 0) {
		p.current.Store(&theirs)
		ours, behind = theirs, v.cache.volumes()
	} else if theirs.changed == ours.changed {
		return nil
	}
	for _, v := range behind {
		_ = v.dir.WriteFile(pinsFile, ours.encode()) // another directory has them
	}
	return nil
}

// Pin keeps files, and all below directories, from being purged or moved off
// their disks. It fetches nothing.
func (c *Cache) Pin(paths []string) error {
	return c.changePins(func(set pinSet) error {
		for _, path := range paths {
			set.paths[path] = struct{}{}
		}
		return nil
	})
}

// Unpin removes the pins at and below paths. It changes nothing if one of them
// would stay pinned through a directory above it.
func (c *Cache) Unpin(paths []string) error {
	defer nudge(c.pressure)
	return c.changePins(func(set pinSet) error {
		named := pinSet{paths: map[string]struct{}{}}
		for _, path := range paths {
			named.paths[path] = struct{}{}
		}
		maps.DeleteFunc(set.paths, func(pin string, _ struct{}) bool {
			_, covered := named.cover(pin)
			return covered
		})
		for _, path := range paths {
			if pin, covered := set.cover(path); covered {
				return fmt.Errorf("%q is pinned through its directory %q; unpin that", path, pin)
			}
		}
		return nil
	})
}

// changePins makes a change take effect once at least one disk has it.
func (c *Cache) changePins(edit func(pinSet) error) error {
	p := &c.pins
	p.changing.Lock()
	defer p.changing.Unlock()
	before := p.get()
	set := pinSet{changed: max(time.Now().UnixNano(), before.changed+1), paths: map[string]struct{}{}}
	maps.Copy(set.paths, before.paths)
	if err := edit(set); err != nil {
		return err
	}
	saved, failure := false, errDiskGone
	for _, v := range c.volumes() {
		if err := v.dir.WriteFile(pinsFile, set.encode()); err != nil {
			failure = err
		} else {
			saved = true
		}
	}
	if !saved {
		return fmt.Errorf("saving the pins: %w", failure)
	}
	p.current.Store(&set)
	return nil
}

// Pins returns the pinned paths, sorted.
func (c *Cache) Pins() []string { return slices.Sorted(maps.Keys(c.pins.get().paths)) }
