// Package purge decides how much the cache must free, and which files go.
//
// A cycle compares each disk with its Limits and then runs a chain of plugins.
// Some enforce rules whatever the pressure (cold files, quotas, lapsed lots);
// others only choose what makes room. Each sees what the earlier ones took, and
// plain LRU covers any shortfall. No plugin removes anything itself: every
// removal goes through the Store, which refuses open and pinned files and last
// copies.
//
// A cycle has two passes over the chain. The first evicts: data leaves the
// cache. The second, needed only with two tiers, demotes from the SSD to the
// HDD, where the first has made room. Demotion is slow, so each kind of pass
// has a lane of its own. A lane runs one pass at a time, and nothing holds both.
//
// A dry run is the same code over a view of the Store that hides what the run
// has chosen so far.
package purge

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pfcfs/monitor"
)

// Purger keeps a Store inside its limits. It is safe for concurrent use.
type Purger struct {
	store Store
	rules atomic.Pointer[rules]

	evicting, demoting, sweeping *lane
	gauge                        gauge
	journal                      journal
	turns                        sync.Map // by plugin name, a channel that is full while a call is under way
	failed                       sync.Map // names of plugins whose last call failed
	reconfigured                 chan struct{}
}

// New checks options and reads the files that they name. Nothing is removed
// until Run or Cycle is called.
func New(store Store, options Options) (*Purger, error) {
	rules, err := compile(options)
	if err != nil {
		return nil, err
	}
	rules.warnUnused()
	p := &Purger{
		store:    store,
		evicting: newLane("eviction"), demoting: newLane("demotion"), sweeping: newLane("sweep"),
		reconfigured: make(chan struct{}, 1),
	}
	p.journal.totals = Totals{Files: map[string]int64{}, Bytes: map[string]int64{}}
	p.journal.logged = map[string]time.Time{}
	p.rules.Store(rules)
	return p, nil
}

// Reconfigure reads the quota and lots files again and applies options from
// the next cycle on. After an error the old rules stay. Plugins, Monitor, Now
// and Log remain as they were given to New.
func (p *Purger) Reconfigure(options Options) error {
	old := p.rules.Load()
	options.Plugins, options.Monitor, options.Now, options.Log = old.Plugins, old.Monitor, old.Now, old.Log
	rules, err := compile(options)
	if err != nil {
		return err
	}
	rules.warnUnused()
	p.rules.Store(rules)
	p.failed.Clear()
	wake(p.reconfigured)
	return nil
}

// Cycle runs one whole cycle now, after any that is under way. A plugin's
// failure is in the report; the only error is the end of ctx.
func (p *Purger) Cycle(ctx context.Context, dryRun bool) (Report, error) {
	c := p.begin(ctx, OnRequest, dryRun)
	c.run(false)
	c.run(true)
	return c.end(), ctx.Err()
}

// cycle is the state that the passes of one cycle share.
type cycle struct {
	*Purger
	ctx      context.Context
	rules    *rules
	report   *Report
	contents Contents
	pretence *pretence // nil in a real cycle
}

func (p *Purger) begin(ctx context.Context, trigger Trigger, dryRun bool) *cycle {
	rules := p.rules.Load()
	c := &cycle{
		Purger: p, ctx: ctx, rules: rules, contents: p.store,
		report: newReport(rules.Now(), trigger, dryRun),
	}
	if dryRun {
		c.pretence = newPretence(p.store)
		c.contents = c.pretence
	}
	return c
}

func (c *cycle) end() Report {
	c.report.Seconds = c.rules.Now().Sub(c.report.Start).Seconds()
	if !c.report.DryRun {
		c.journal.enter(c.report, c.rules.Log)
	}
	return *c.report
}

// estimate returns the Store's disks with the gauge's estimate of their file systems.
func (p *Purger) estimate(r *rules, poll bool) []monitor.Disk {
	disks := slices.Clone(p.store.Disks())
	p.gauge.correct(disks, r.Now(), r.PollPeriod, poll)
	return disks
}

func wake(sleeper chan<- struct{}) {
	select {
	case sleeper <- struct{}{}:
	default:
	}
}
