package purge

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"time"

	"pfcfs/monitor"
)

// firstSweep brings the first walk forward, since a crash is what leaves orphans
// and a mount may not last a whole interval.
const firstSweep = 10 * time.Minute

// Sweep runs the safety net now: the Store's walk over its data files, and then
// the removal of files past SweepAge or, while space is short, SweepShortAge.
// It does not rely on LRU order, and holds up no cycle.
func (p *Purger) Sweep(ctx context.Context) (Report, error) {
	if !p.sweeping.enter(ctx) {
		return Report{}, ctx.Err()
	}
	defer p.sweeping.leave()
	c := p.begin(ctx, OnSweep, false)
	found, err := p.store.Sweep(ctx)
	if err != nil {
		err = fmt.Errorf("sweep: %w", err)
	}
	c.report.Sweep = &found
	if c.rules.SweepAge > 0 || c.rules.SweepShortAge > 0 {
		c.newPass(p.sweeping).removeAged()
	}
	return c.end(), cmp.Or(err, ctx.Err())
}

func (p *pass) removeAged() {
	p.plugin = "sweep"
	always, whenShort := p.rules.SweepAge, p.rules.SweepShortAge
	for c := range p.oldest("/", true) {
		switch age := p.report.Start.Sub(c.Created); {
		case always > 0 && age > always:
			p.take(c, "cached for more than "+formatAge(always))
		case whenShort > 0 && age > whenShort && !p.ledger.dedicated(path.Dir(c.Path)) && p.onShortDisk(c):
			p.take(c, "cached for more than "+formatAge(whenShort)+", and space is short")
		}
	}
}

// onShortDisk reports whether a file lies on a disk that is past a mark down to
// which a cycle would purge, and that can lose the file without going below base.
func (p *pass) onShortDisk(c candidate) bool {
	for i, disk := range p.estimate(p.rules, false) {
		held, ok := p.contents.File(i, c.Path)
		if ok && disk.Online && disk.Cached-held.Bytes >= p.marks[i].Base && short(disk, p.marks[i], p.rules.limits(i)) {
			return true
		}
	}
	return false
}

func short(disk monitor.Disk, marks Marks, limits Limits) bool {
	return disk.Cached > marks.Nominal || disk.Total > 0 && (disk.Used > marks.Low || disk.Total-disk.Used < limits.Available)
}

func (p *Purger) runSweeps(ctx context.Context, reconfigured <-chan struct{}) {
	last, swept := time.Now(), false
	for {
		rules := p.rules.Load()
		pause := rules.SweepInterval
		if !swept {
			pause = min(pause, firstSweep)
		}
		select {
		case <-ctx.Done():
			return
		case <-reconfigured:
		case <-time.After(pause - time.Since(last)):
			if _, err := p.Sweep(ctx); err != nil && ctx.Err() == nil {
				rules.Log.Warn().Err(err).Msg("the safety-net walk failed")
			}
			last, swept = time.Now(), true
		}
	}
}
