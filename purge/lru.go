package purge

import "path"

// lru meets what is left of the goals with the least recently used files.
func (p *pass) lru() {
	for _, g := range p.goals {
		if !g.met() {
			p.takeOldest(g)
		}
	}
}

func (p *pass) takeOldest(g *goal) {
	reason := "least recently used; " + g.reason
	var spared bool
	var openBytes, openFiles int64
	for c := range p.oldestFor(g, "/", true) {
		if p.ledger.dedicated(path.Dir(c.Path)) {
			spared = true
			continue
		}
		if c.Open && !c.Pinned {
			openBytes += c.Bytes
			openFiles++
		}
		if p.takeFor(g, c, reason); g.met() {
			return
		}
	}

	// Dedicated space goes only when nothing else is left. Open files are still
	// to come, and the stretch from the upper mark to the lower is no emergency:
	// were it otherwise, a flood from another path would wear the lots away.
	if !spared || g.bytes-openBytes <= max(g.slack, 0) && g.files <= openFiles {
		return
	}
	reason = "least recently used, and only dedicated space is left; " + g.reason
	for c := range p.oldestFor(g, "/", true) {
		if p.takeFor(g, c, reason); g.bytes <= openBytes && g.files <= openFiles {
			return
		}
	}
}
