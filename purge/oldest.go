package purge

import (
	"iter"
	"slices"

	"pfcfs/monitor"
)

// oldest yields a directory's files, to be taken off every disk.
func (p *pass) oldest(dir string, recursive bool) iter.Seq[candidate] {
	return p.oldestOn(monitor.AllDisks, dir, recursive)
}

func (p *pass) oldestOn(disk int, dir string, recursive bool) iter.Seq[candidate] {
	return func(yield func(candidate) bool) {
		for file := range p.contents.Oldest(disk, dir, recursive) {
			if p.ended() || !yield(candidate{file, disk}) {
				return
			}
		}
	}
}

// oldestFor yields the files in a directory whose removal helps a goal. On
// behalf of a file system, it leaves a disk at the first file that would take
// it below base.
func (p *pass) oldestFor(g *goal, dir string, recursive bool) iter.Seq[candidate] {
	var sources []iter.Seq[candidate]
	for _, disk := range g.disks {
		sources = append(sources, func(yield func(candidate) bool) {
			for c := range p.oldestOn(disk, dir, recursive) {
				if !c.Open && !c.Pinned && p.belowBase(g, disk, c.Bytes) || !yield(c) {
					return
				}
			}
		})
	}
	return merged(sources)
}

func (p *pass) belowBase(g *goal, disk int, bytes int64) bool {
	base := p.marks[disk].Base
	return g.physical && base > 0 && p.disks[disk].Cached-bytes < base
}

// takeFor is take on behalf of a goal. It evicts where a demotion would leave
// the bytes on the file system that is short of them.
func (p *pass) takeFor(g *goal, c candidate, reason string) (int64, bool) {
	if p.belowBase(g, c.disk, c.Bytes) {
		return 0, false
	}
	if !g.demoting && p.demotes(c.disk) {
		for _, other := range p.online(isHDD) {
			if held, ok := p.contents.File(other, c.Path); ok && p.belowBase(g, other, held.Bytes) {
				return 0, false
			}
		}
		c.disk = monitor.AllDisks
	}
	return p.take(c, reason)
}

// merged makes one LRU order of several.
func merged(sources []iter.Seq[candidate]) iter.Seq[candidate] {
	if len(sources) == 1 {
		return sources[0]
	}
	type head struct {
		candidate
		next func() (candidate, bool)
	}
	return func(yield func(candidate) bool) {
		var heads []head // newest first
		advance := func(next func() (candidate, bool)) {
			if c, ok := next(); ok {
				place, _ := slices.BinarySearchFunc(heads, c, func(h head, c candidate) int { return c.LastAccess.Compare(h.LastAccess) })
				heads = slices.Insert(heads, place, head{c, next})
			}
		}
		for _, source := range sources {
			next, stop := iter.Pull(source)
			defer stop()
			advance(next)
		}
		for len(heads) > 0 {
			first := heads[len(heads)-1]
			heads = heads[:len(heads)-1]
			if !yield(first.candidate) {
				return
			}
			advance(first.next)
		}
	}
}
