package purge

import "path"

// lru meets what is left of the goals with the least recently used files. It
// takes from the lots' dedicated space only when nothing else is left.
func (p *pass) lru() {
	for _, g := range p.goals {
		if spared := p.takeOldest(g, true, "least recently used; "+g.reason); spared {
			p.takeOldest(g, false, "least recently used, and only dedicated space is left; "+g.reason)
		}
	}
}

func (p *pass) takeOldest(g *goal, spareDedicated bool, reason string) (spared bool) {
	if g.met() {
		return false
	}
	for c := range p.oldestFor(g, "/", true) {
		if spareDedicated && p.ledger.dedicated(path.Dir(c.Path)) {
			spared = true
		} else if p.takeFor(g, c, reason); g.met() {
			break
		}
	}
	return spared
}
