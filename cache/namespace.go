package cache

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"time"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/internal/record"
	"pfcfs/cache/origin"
	"pfcfs/monitor"
)

// Listing is the entries of a directory. It never changes.
type Listing interface {
	Len() int
	At(i int) origin.Entry
}

// Stat describes a path, and says for how long the answer, or the news that
// there is no such path, may be trusted. While the origin is down it answers
// from what it knew.
func (c *Cache) Stat(ctx context.Context, path string) (origin.Info, time.Duration, error) {
	began := time.Now()
	info, fresh, err := c.names.Stat(ctx, path)
	if err == nil {
		c.statSiblings(path, time.Since(began))
	}
	if errors.Is(err, fs.ErrNotExist) {
		if kept, ok := c.survivor(ctx, path); ok {
			return kept, fresh, nil
		}
	}
	if errors.Is(err, origin.ErrUnavailable) {
		if stored, ok := c.fromData(ctx, path); ok {
			return stored, 0, nil
		}
	}
	return info, fresh, err
}

// fromData describes a cached file, or a directory above one, by the data's own
// record. Names are stored apart from data, so a crash or a lost disk can leave
// one without the other.
func (c *Cache) fromData(ctx context.Context, path string) (origin.Info, bool) {
	const sample = 16 // what is cached below may all be another origin's
	if c.awaitLoaded(ctx) != nil {
		return origin.Info{}, false
	}
	seen := 0
	for below := range c.cachedUnder(path) {
		if info, ok := c.storedInfo(below); ok && below == path {
			return info, true
		} else if ok {
			return origin.Info{Mode: fs.ModeDir | 0o755, ModTime: info.ModTime}, true
		} else if seen++; seen == sample {
			break
		}
	}
	return origin.Info{}, false
}

// storedInfo describes what is cached of a file, if it came from the present origin.
func (c *Cache) storedInfo(path string) (origin.Info, bool) {
	f := c.take(path)
	if f == nil {
		return origin.Info{}, false
	}
	defer f.release()
	_ = f.load() // it then stays undescribed
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.info, f.described && f.fingerprint == c.fingerprint(path, f.info.Version)
}

// List is Stat for the entries of a directory.
func (c *Cache) List(ctx context.Context, dir string) (Listing, time.Duration, error) {
	listed, fresh, err := c.names.List(ctx, dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fresh, err
	}
	var all joinedListing
	if err == nil {
		all.listed = listed
	}
	for _, name := range c.namesToKeep(ctx, dir) {
		if err == nil {
			if _, found := listed.Find(name); found {
				continue
			}
		}
		if info, ok := c.survivor(ctx, path.Join(dir, name)); ok {
			all.kept = append(all.kept, origin.Entry{Name: name, Info: info})
		}
	}
	switch {
	case len(all.kept) > 0:
		return all, fresh, nil
	case err != nil:
		return nil, fresh, err
	}
	return listed, fresh, nil
}

// joinedListing is the origin's listing, if it has one, and last copies that it lacks.
type joinedListing struct {
	kept   []origin.Entry
	listed Listing
}

func (l joinedListing) Len() int {
	if l.listed == nil {
		return len(l.kept)
	}
	return len(l.kept) + l.listed.Len()
}

func (l joinedListing) At(i int) origin.Entry {
	if i < len(l.kept) {
		return l.kept[i]
	}
	return l.listed.At(i - len(l.kept))
}

// namesToKeep returns the names in dir that may be or hold last copies.
func (c *Cache) namesToKeep(ctx context.Context, dir string) []string {
	patterns := c.rules.Load().KeepLastCopy
	if len(patterns) == 0 || c.awaitLoaded(ctx) != nil {
		return nil
	}
	names := c.catalog.Subdirectories(dir)
	for entry := range c.catalog.Oldest(monitor.AllDisks, dir, false) {
		if matches(patterns, entry.Path) {
			names = append(names, path.Base(entry.Path))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// survivor describes a last copy, or a directory above one, for when the
// origin has lost it.
func (c *Cache) survivor(ctx context.Context, path string) (origin.Info, bool) {
	if len(c.rules.Load().KeepLastCopy) == 0 || c.awaitLoaded(ctx) != nil {
		return origin.Info{}, false
	}
	for below := range c.cachedUnder(path) {
		if info, kept, _ := c.keptCopy(below); kept && below == path {
			return info, true
		} else if kept {
			return origin.Info{Mode: fs.ModeDir | 0o755, ModTime: info.ModTime}, true
		}
	}
	return origin.Info{}, false
}

// keptCopy describes a complete file of the present origin under keep_last_copy.
func (c *Cache) keptCopy(path string) (info origin.Info, kept bool, err error) {
	if !matches(c.rules.Load().KeepLastCopy, path) {
		return info, false, nil
	}
	f := c.take(path)
	if f == nil {
		return info, false, nil
	}
	defer f.release()
	err = f.load()
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.info, f.described && f.complete() && f.fingerprint == c.fingerprint(path, f.info.Version), err
}

func (c *Cache) holdsData(path string) bool {
	if slices.ContainsFunc(c.volumes(), func(v *volume) bool { return !isClosed(v.loaded) }) {
		return true // not known yet
	}
	_, cached := c.catalog.Get(path)
	return cached || c.catalog.Holding(path).Files > 0
}

// holdsSample is how many records Holds looks at in each index.
const holdsSample = 1000

// Holds says, without asking the origin, whether something that came from it
// is cached at or below path.
func (c *Cache) Holds(path string) bool {
	if c.names.Known(path) {
		return true
	}
	prefix := append(slices.Clip(record.Headers), path...)
	found, enough := false, errors.New("enough")
	for _, v := range c.volumes() {
		seen := 0
		_ = v.index.Scan(v.ctx, prefix, func(key, value []byte) error { // an index that fails holds nothing of use
			h, err := record.DecodeHeader(key, value)
			found = found || (err == nil && isUnder(h.Path, path) && h.Fingerprint == c.fingerprint(h.Path, h.Info.Version))
			if seen++; found || seen == holdsSample {
				return enough
			}
			return nil
		})
	}
	return found
}

// isUnder says whether path is top or lies below it.
func isUnder(path, top string) bool {
	for path != top && path != "/" {
		path, _ = catalog.Split(path)
	}
	return path == top
}
