package purge

import (
	"path"

	"pfcfs/purge/internal/lots"
)

// lru meets what is left of the goals with the least recently used files.
func (p *pass) lru() {
	for _, g := range p.goals {
		if g.met() {
			continue
		}
		if stuck := p.takeOldest(g); len(stuck.dedicated) > 0 && !g.met() {
			p.takeDedicated(g, stuck)
		}
	}
}

// stuck is what a walk passed over that will not go by itself soon.
type stuck struct {
	dedicated map[*lots.Lot]int64
	protected int64 // bytes of pinned files and last copies
	files     int64
}

func (p *pass) takeOldest(g *goal) stuck {
	reason := "least recently used; " + g.reason
	left := stuck{dedicated: make(map[*lots.Lot]int64)}
	for c := range p.oldestFor(g, "/", true) {
		if dir := path.Dir(c.Path); p.ledger.dedicated(dir) {
			left.dedicated[p.ledger.owner(dir)] += c.Bytes
			left.files++
		} else if _, taken := p.takeFor(g, c, reason); g.met() {
			break
		} else if !taken && (c.Pinned || p.refusedIdle(c)) {
			left.protected += c.Bytes
			left.files++
		}
	}
	return left
}

// refusedIdle reports whether the Store refused a file for another reason than its being in use.
func (p *pass) refusedIdle(c candidate) bool {
	if !p.refused[c.Path] {
		return false
	}
	now, held := p.contents.File(c.disk, c.Path)
	return held && !now.Open && now.LastAccess.Equal(c.LastAccess)
}

// takeDedicated takes from dedicated space if nothing else is left. Open files
// and data on its way to the disk will be there to take in a moment, and neither
// a waiting writer nor the stretch between the marks is an emergency. Were it
// otherwise, a flood from another path would wear the lots away.
func (p *pass) takeDedicated(g *goal, left stuck) {
	soonBytes, soonFiles := -left.protected, -left.files
	for lot, bytes := range left.dedicated {
		if lot.Dedicated != lots.Unlimited {
			bytes = min(bytes, lot.Dedicated) // it may have grown since it was measured
		}
		soonBytes -= bytes
	}
	for _, disk := range g.disks {
		soonBytes += p.disks[disk].Cached
		soonFiles += p.disks[disk].Files
	}
	soonBytes, soonFiles = max(soonBytes, 0), max(soonFiles, 0)
	if g.bytes-soonBytes <= max(g.slack, 0) && g.files <= soonFiles {
		return
	}
	reason := "least recently used, and only dedicated space is left; " + g.reason
	for c := range p.oldestFor(g, "/", true) {
		if p.takeFor(g, c, reason); g.bytes <= soonBytes && g.files <= soonFiles {
			return
		}
	}
}
