package purge

import (
	"context"
	"sync"
	"time"
)

// After a cycle that fell short, pressure is ignored for a pause that doubles
// between these bounds. The longer is short because the usual cause, an open
// file, can end at any moment.
const (
	shortestRest = 20 * time.Millisecond
	longestRest  = 250 * time.Millisecond
)

// Run purges on the interval and under pressure, and sweeps on its schedule,
// until ctx ends.
func (p *Purger) Run(ctx context.Context) {
	demote, reschedule := make(chan struct{}, 1), make(chan struct{}, 1)
	var others sync.WaitGroup
	defer others.Wait()
	others.Go(func() { p.runDemotions(ctx, demote) })
	others.Go(func() { p.runSweeps(ctx, reschedule) })

	rules := p.rules.Load()
	interval, poll := time.NewTicker(rules.Interval), time.NewTicker(rules.PollPeriod)
	defer interval.Stop()
	defer poll.Stop()
	var rest rest
	var resting <-chan time.Time
	var onHDD int64
	for trigger := OnPressure; ctx.Err() == nil; {
		s := rules.survey(p.estimate(rules, false), p.store)
		if trigger == OnInterval || resting == nil && len(rules.goals(s, false)) > 0 {
			resting = rest.after(p.background(ctx, trigger, false))
			s = rules.survey(p.estimate(rules, false), p.store)
		}
		if len(rules.goals(s, true)) > 0 {
			wake(demote)
		}
		if now := s.cachedOnHDD(); now != onHDD {
			onHDD = now
			p.demoting.extend()
		}

		trigger = OnPressure
		select {
		case <-ctx.Done():
		case <-interval.C:
			trigger = OnInterval
		case <-p.store.Pressure():
		case <-poll.C:
		case <-resting:
			resting = nil
		case <-p.reconfigured:
			old := rules
			rules = p.rules.Load()
			if rules.Interval != old.Interval { // or frequent reloads would put the cycle off for ever
				interval.Reset(rules.Interval)
			}
			poll.Reset(rules.PollPeriod)
			wake(reschedule)
		}
	}
}

func (p *Purger) runDemotions(ctx context.Context, needed <-chan struct{}) {
	var rest rest
	for {
		select {
		case <-ctx.Done():
			return
		case <-needed:
		}
		if resting := rest.after(p.background(ctx, OnPressure, true)); resting != nil {
			select {
			case <-ctx.Done():
			case <-resting:
			}
		}
	}
}

// background runs one pass as a cycle of its own.
func (p *Purger) background(ctx context.Context, trigger Trigger, demoting bool) Report {
	c := p.begin(ctx, trigger, false)
	c.run(demoting)
	return c.end()
}

// rest is the length of the last pause.
type rest time.Duration

// after returns a channel that fires when the next cycle may start, or nil if it may at once.
func (r *rest) after(report Report) <-chan time.Time {
	if report.Files > 0 {
		*r = 0
		if !report.short() {
			return nil
		}
	}
	*r = rest(min(max(2*time.Duration(*r), shortestRest), longestRest))
	if report.Files > 0 {
		return time.After(time.Duration(*r))
	}
	// Looking through many protected files in vain gets a tenth of a core at most.
	return time.After(max(time.Duration(*r), min(time.Duration(9*report.Seconds*float64(time.Second)), 10*time.Second)))
}

func (s survey) cachedOnHDD() (bytes int64) {
	for _, disk := range s.disks {
		if isHDD(disk) {
			bytes += disk.Cached
		}
	}
	return bytes
}
