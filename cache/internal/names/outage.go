package names

import (
	"context"
	"time"
)

const (
	// patience is how long a caller waits for the origin when a stale record would do.
	patience = 2 * time.Second
	// scoutPatience replaces it for the one caller that tries during an outage.
	scoutPatience = 200 * time.Millisecond

	probePause   = time.Second
	probeTimeout = 10 * time.Second
)

// outage is a source that does not answer. While it lasts, stale records are
// served without waiting. Two things can end it. A probe repeats the path that
// failed, so an idle mount recovers too. A scout, one caller at a time, tries
// its own path, so one broken path cannot freeze the names of a whole source.
type outage struct {
	end       context.CancelFunc
	scouting  bool
	nextScout time.Time
}

// admit says how long a caller that has a stale record should wait for the
// origin. Unless that is zero, it calls landed when the origin call is over.
func (n *Names) admit(path string) (wait time.Duration, landed func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	o := n.outages[n.identity(path)]
	if o == nil {
		return patience, func() {}
	}
	if o.scouting || time.Now().Before(o.nextScout) {
		return 0, nil
	}
	o.scouting = true
	return scoutPatience, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		o.scouting, o.nextScout = false, time.Now().Add(probePause)
	}
}

// lost notes that the source of path failed to answer for it.
func (n *Names) lost(path string, cause error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	traits := n.opts.Origin.Traits(path)
	if n.outages[traits.Identity] != nil || n.ctx.Err() != nil {
		return
	}
	ctx, end := context.WithCancel(n.ctx)
	n.outages[traits.Identity] = &outage{end: end}
	go n.probe(ctx, path, cause)
}

// reached notes that the source of path answered for it. The top of a source
// proves nothing, since an origin may describe that without asking anyone.
func (n *Names) reached(path string) {
	if _, _, inside := n.parent(path); inside {
		n.endOutage(n.identity(path))
	}
}

func (n *Names) endOutage(identity string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	o := n.outages[identity]
	if o == nil {
		return
	}
	o.end()
	delete(n.outages, identity)
	// A call that went into the silence may hang until the origin's time-out.
	// New callers need not take its stale answer. A listing is left alone: it
	// may be merely long, and asking twice would double the load.
	for k, f := range n.flights {
		select {
		case <-f.answered:
			if k.kind == kindAttributes && n.identity(k.path) == identity {
				delete(n.flights, k)
			}
		default:
		}
	}
}

// probe asks for path until the outage is over.
func (n *Names) probe(ctx context.Context, path string, cause error) {
	traits := n.opts.Origin.Traits(path)
	warned := false
	for {
		select {
		case <-ctx.Done():
			if warned && n.ctx.Err() == nil {
				n.opts.Log.Info().Str("origin", traits.Label).Msg("the origin answers again")
			}
			return
		case <-time.After(probePause):
		}
		attempt, cancel := context.WithTimeout(ctx, probeTimeout)
		_, err := n.opts.Origin.Stat(attempt, path)
		cancel()
		if definite(err) {
			n.endOutage(traits.Identity)
		} else if !warned && ctx.Err() == nil {
			warned = true
			n.opts.Log.Warn().Err(cause).Str("origin", traits.Label).Msg("the origin does not answer; serving the names that are cached")
		}
	}
}
