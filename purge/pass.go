package purge

import (
	"path"
	"slices"

	"pfcfs/monitor"
)

// pass is one run of the chain, which either evicts or demotes.
type pass struct {
	*cycle
	survey   // Cached and Files are kept current as files go
	lane     *lane
	demoting bool
	goals    []*goal
	refused  map[string]bool // by the Store, which is not asked twice
	plugin   string          // the one now running
	ledger   *ledger         // nil without lots
	datasets []dataset       // nil until they are ranked
}

func (c *cycle) newPass(lane *lane) *pass {
	// Whoever asks for a cycle expects current figures; both passes work from that one poll.
	disks := c.estimate(c.rules, c.report.Trigger == OnRequest && lane == c.evicting)
	p := &pass{cycle: c, survey: c.rules.survey(disks, c.contents), lane: lane, refused: make(map[string]bool)}
	if c.pretence != nil {
		c.pretence.deduct(disks)
	}
	if c.rules.lots != nil && slices.Contains(c.rules.Chain, "lots") {
		p.ledger = newLedger(c.rules.lots, c.contents, c.report.Start)
	}
	return p
}

func (c *cycle) run(demoting bool) {
	lane := c.evicting
	if demoting {
		lane = c.demoting
	}
	if demoting && c.report.DryRun {
		lane = newLane("dry run") // a question need not wait for a long demotion
	}
	if !lane.enter(c.ctx) {
		return
	}
	defer lane.leave()

	p := c.newPass(lane)
	p.demoting, p.goals = demoting, c.rules.goals(p.survey, demoting)
	c.report.Needs = append(c.report.Needs, p.needs()...)
	if demoting && len(p.goals) > 0 && slices.Contains(c.rules.Chain, "detox") {
		p.rankDatasets() // before anything moves, since a dry run cannot foresee the HDD's new replicas
	}
	for _, link := range c.rules.chain {
		if p.ended() || demoting && len(p.unmet()) == 0 {
			break
		}
		p.plugin = link.name
		lane.expect(c.rules.PluginTimeout)
		if err := link.run(p); err != nil && !p.ended() {
			c.report.step(link.name).Error = err.Error()
		}
	}
	if !p.ended() {
		bytes, files := p.lacking()
		c.report.Shortfall += bytes
		c.report.ShortfallFiles += files
	}
}

func (p *pass) ended() bool { return p.ctx.Err() != nil }

func (p *pass) unmet() []*goal { return slices.DeleteFunc(slices.Clone(p.goals), (*goal).met) }

func (p *pass) needs() []Need {
	needs := []Need{}
	for _, g := range p.unmet() {
		disk := p.disks[g.disks[0]]
		needs = append(needs, Need{g.disks[0], disk.Dir, disk.Tier, max(g.bytes, 0), max(g.files, 0), g.reason})
	}
	return needs
}

// lacking is what the goals still need together. A file system's goal overlaps
// those of its directories, so the larger of the two counts.
func (p *pass) lacking() (bytes, files int64) {
	directories := make(map[uint64]int64)
	for _, g := range p.unmet() {
		device := p.disks[g.disks[0]].Device
		if g.physical {
			bytes += max(g.bytes-directories[device], 0)
			files += max(g.files, 0)
		} else {
			bytes += g.bytes
			directories[device] += g.bytes
		}
	}
	return bytes, files
}

// candidate is a file with the place to take it from.
type candidate struct {
	monitor.File
	disk int // may be monitor.AllDisks
}

// copyOf is a file's data on one disk.
type copyOf struct {
	disk  int
	bytes int64
}

// take removes a file, or pretends to, and credits the goals and lots that it
// helps. It returns the bytes freed, and false if the file stays.
func (p *pass) take(c candidate, reason string) (int64, bool) {
	if p.ended() || !p.unprotected(c.File) {
		return 0, false
	}
	var copies []copyOf
	var chosen, elsewhere, onHDD int64
	for disk := range p.disks {
		held, ok := p.contents.File(disk, c.Path)
		if ok && held.LastAccess.After(c.LastAccess) {
			return 0, false // used since it was chosen, which in a slow demotion may be long ago
		}
		if ok && (c.disk == disk || c.disk == monitor.AllDisks) {
			copies = append(copies, copyOf{disk, held.Bytes})
			chosen += held.Bytes
		} else if ok {
			elsewhere++
			if isHDD(p.disks[disk]) {
				onHDD += held.Bytes
			}
		}
	}
	if len(copies) == 0 {
		return 0, false
	}
	removal := Removal{Path: c.Path, Bytes: chosen, Disk: c.disk, Plugin: p.plugin, Reason: reason}
	if c.disk != monitor.AllDisks {
		removal.Tier, removal.Demoted = p.disks[c.disk].Tier, p.demotes(c.disk)
	}

	var err error
	if p.pretence != nil {
		err = p.removable(c.Path)
	} else {
		p.lane.expectMove(chosen, removal.Demoted)
		removal.Bytes, err = p.store.Remove(p.ctx, c.disk, c.Path)
	}
	p.lane.expect(0)
	if err != nil {
		p.refuse(c.Path, err.Error())
		return 0, false
	}

	var files int64
	if elsewhere == 0 && !removal.Demoted {
		files = 1
	}
	for _, gone := range copies {
		p.credit(gone, removal.Demoted)
	}
	if p.pretence != nil {
		lost := chosen
		if removal.Demoted {
			lost = min(chosen, onHDD) // only what both tiers held
		}
		p.pretence.remove(c.Path, copies, lost, files)
	}
	if p.ledger != nil {
		p.ledger.Add(p.ledger.owner(path.Dir(c.Path)), -chosen, -files)
	}
	p.report.remove(removal)
	return chosen, true
}

// unprotected spares the Store the questions whose answer is known.
func (p *pass) unprotected(file monitor.File) bool {
	p.lane.expect(0)
	switch {
	case file.Open:
		p.report.keep(file.Path, "open")
	case file.Pinned:
		p.report.keep(file.Path, "pinned")
	default:
		return !p.refused[file.Path]
	}
	return false
}

// removable is the Store's verdict on a file that is neither open nor pinned.
// A last copy may be demoted, since it stays in the cache.
func (p *pass) removable(path string) error {
	if p.demoting {
		return nil
	}
	return p.store.Removable(p.ctx, path)
}

func (p *pass) refuse(path, reason string) {
	if !p.ended() {
		p.refused[path] = true
		p.report.keep(path, reason)
	}
}

func (p *pass) credit(gone copyOf, demoted bool) {
	disk := &p.disks[gone.disk]
	disk.Cached -= gone.bytes
	disk.Files--
	physical := !demoted || !p.demotesInPlace(gone.disk)
	if physical && p.pretence == nil {
		p.gauge.freed(disk.Device, gone.bytes, p.rules.Now(), p.rules.PollPeriod)
	}
	for _, g := range p.goals {
		if slices.Contains(g.disks, gone.disk) && (physical || !g.physical) {
			g.bytes -= gone.bytes
			g.files--
		}
	}
}
