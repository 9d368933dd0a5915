package purge

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

const (
	// stallTime is how long a pass may go without a sign of progress.
	stallTime = 5 * time.Minute
	// slowestMove is the rate, in bytes a second, that a demotion is granted
	// even when no growth of the HDD shows that it is moving.
	slowestMove = 1 << 20
)

// lane lets one pass run at a time, and watches that it makes progress.
type lane struct {
	name  string
	turn  chan struct{}
	epoch time.Time
	due   atomic.Int64 // the next sign of progress, as time since epoch; 0 when idle
}

func newLane(name string) *lane {
	return &lane{name: name, turn: make(chan struct{}, 1), epoch: time.Now()}
}

func (l *lane) enter(ctx context.Context) bool {
	select {
	case l.turn <- struct{}{}:
		l.expect(0)
		return true
	case <-ctx.Done():
		return false
	}
}

func (l *lane) leave() {
	l.due.Store(0)
	<-l.turn
}

// expect is a sign of progress, before a step that may fairly take extra time.
func (l *lane) expect(extra time.Duration) {
	l.due.Store(int64(time.Since(l.epoch) + stallTime + extra))
}

func (l *lane) expectMove(bytes int64, demoted bool) {
	if demoted {
		l.expect(time.Duration(bytes/slowestMove) * time.Second)
	}
}

// extend is a sign of progress seen from outside the pass, if one is running.
func (l *lane) extend() {
	if due := l.due.Load(); due != 0 {
		l.due.CompareAndSwap(due, max(due, int64(time.Since(l.epoch)+stallTime)))
	}
}

func (l *lane) health() error {
	if due := time.Duration(l.due.Load()); due != 0 && time.Since(l.epoch) > due {
		return fmt.Errorf("the purge is stalled: its %s has made no progress for %v", l.name, (time.Since(l.epoch) - due + stallTime).Round(time.Second))
	}
	return nil
}

// Health returns an error if an eviction or a demotion has stopped making
// progress. A cycle may take any time as long as it moves.
func (p *Purger) Health() error { return errors.Join(p.evicting.health(), p.demoting.health()) }
