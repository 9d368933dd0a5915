package purge

import (
	"cmp"
	"fmt"
	"iter"
	"path"
	"slices"
	"time"

	"pfcfs/purge/internal/lots"
	"pfcfs/purge/units"
)

var lotPolicies = []string{"del", "exp", "opp", "ded"}

// lots runs LotMan's policies in the configured order. Object limits come
// before the first policy that depends on pressure, whose work they may lessen.
func (p *pass) lots() {
	if p.ledger == nil {
		return
	}
	for _, policy := range p.rules.LotPolicies {
		switch policy {
		case "del":
			p.emptyLapsedLots(lots.Deletion, "del: lot %q passed its deletion time, %s")
		case "exp":
			p.emptyLapsedLots(lots.Expiration, "exp: lot %q passed its expiration time, %s")
		case "opp":
			p.limitObjects()
			p.shareExcess(allSpace, "opp: lot %q is %s over its dedicated and opportunistic space")
		case "ded":
			p.limitObjects()
			p.shareExcess(dedicatedSpace, "ded: lot %q is %s over its dedicated space")
		}
	}
	p.limitObjects()
}

// members yields the files of a lot and its descendants, oldest first, with the lot of each.
func (p *pass) members(lot *lots.Lot, oldest func(dir string, recursive bool) iter.Seq[candidate]) iter.Seq2[candidate, *lots.Lot] {
	return func(yield func(candidate, *lots.Lot) bool) {
		var sources []iter.Seq[candidate]
		for dir, recursive := range p.ledger.set.Roots(lot) {
			sources = append(sources, oldest(dir, recursive))
		}
		for c := range merged(sources) {
			if owner := p.ledger.owner(path.Dir(c.Path)); slices.Contains(owner.Lineage, lot) && !yield(c, owner) {
				return
			}
		}
	}
}

func (p *pass) emptyLapsedLots(deadline func(*lots.Lot) time.Time, format string) {
	for _, lot := range p.ledger.set.Lots {
		if p.demoting || p.ledger.Usage[lot].Files == 0 || lot.Lapsed(p.report.Start, deadline) != lot {
			continue
		}
		reason := fmt.Sprintf(format, lot.Name, deadline(lot).Format(time.RFC3339))
		for c := range p.members(lot, p.oldest) {
			p.take(c, reason)
		}
	}
}

func (p *pass) limitObjects() {
	for _, lot := range p.ledger.set.Lots {
		if p.demoting || !p.ledger.tooManyFiles(lot) {
			continue
		}
		reason := fmt.Sprintf("objects: lot %q has %d files, and its limit is %d", lot.Name, p.ledger.Usage[lot].Files, lot.MaxObjects)
		for c := range p.members(lot, p.oldest) {
			if p.take(c, reason); !p.ledger.tooManyFiles(lot) {
				break
			}
		}
	}
}

// debtor is a lot above its allowance.
type debtor struct {
	lot        *lots.Lot
	owed, paid int64
	reason     string
	next       func() (candidate, *lots.Lot, bool)
}

// debtors lists the lots above their allowance. What a descendant owes is not
// owed again by its ancestors.
func (p *pass) debtors(allowed allowance, format string) []*debtor {
	var debtors []*debtor
	owedBelow := make(map[*lots.Lot]int64)
	for _, lot := range p.ledger.set.Lots {
		excess := p.ledger.excess(lot, allowed)
		if owed := excess - owedBelow[lot]; owed > 0 {
			debtors = append(debtors, &debtor{lot: lot, owed: owed, reason: fmt.Sprintf(format, lot.Name, units.FormatSize(excess))})
			for _, ancestor := range lot.Lineage {
				owedBelow[ancestor] += owed
			}
		}
	}
	return debtors
}

func (p *pass) shareExcess(allowed allowance, format string) {
	for _, g := range p.goals {
		if !enoughFromLots(g) {
			p.collect(g, p.debtors(allowed, format), allowed)
		}
	}
}

func enoughFromLots(g *goal) bool { return g.bytes+g.reach <= 0 && g.files <= 0 }

// collect always takes the next file from the lot that has paid the smallest
// part of what it owes. That shares the goal in proportion to the excesses, as
// nearly as whole files allow, and passes on the share of a lot that cannot pay.
func (p *pass) collect(g *goal, debtors []*debtor, allowed allowance) {
	oldest := func(dir string, recursive bool) iter.Seq[candidate] { return p.oldestFor(g, dir, recursive) }
	for _, d := range debtors {
		var stop func()
		d.next, stop = iter.Pull2(p.members(d.lot, oldest))
		defer stop()
	}
	for len(debtors) > 0 && !enoughFromLots(g) {
		d := slices.MinFunc(debtors, func(a, b *debtor) int {
			return cmp.Or(cmp.Compare(float64(a.paid)/float64(a.owed), float64(b.paid)/float64(b.owed)), cmp.Compare(b.owed, a.owed))
		})
		c, owner, more := d.next()
		if more = more && p.ledger.excess(d.lot, allowed) > 0; more && !p.ledger.sheltered(owner) {
			freed, _ := p.takeFor(g, c, d.reason)
			// The file pays the debt of the innermost lot that counts it.
			debtors[slices.IndexFunc(debtors, func(d *debtor) bool { return slices.Contains(owner.Lineage, d.lot) })].paid += freed
		}
		debtors = slices.DeleteFunc(debtors, func(other *debtor) bool { return other.paid >= other.owed || other == d && !more })
	}
}
