package disk

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStalledCallFailsOthersAtOnceUntilItReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g guard
		unstall, cleaned, start := make(chan struct{}), false, time.Now()
		stalled := g.Do(func() error { <-unstall; return nil }, func() { cleaned = true })
		next := g.Do(func() error { return nil }, nil)
		if !errors.Is(stalled, ErrStalled) || !errors.Is(next, ErrStalled) || cleaned || time.Since(start) != StallLimit {
			t.Errorf("got %v and %v after %v; cleaned: %v", stalled, next, time.Since(start), cleaned)
		}
		close(unstall)
		synctest.Wait()
		if err := g.Do(func() error { return nil }, nil); err != nil || !cleaned {
			t.Errorf("afterwards: %v; cleaned: %v", err, cleaned)
		}
	})
}

func TestAWriterWaitsForRoomOnlyWhileThereIsHope(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l Ledger
		l.SetCapacity(100)
		l.Adjust(100)
		wait := func(purge func()) (bool, time.Duration) {
			start := time.Now()
			return l.Await(t.Context(), 10, time.Second, purge), time.Since(start)
		}
		for _, want := range []time.Duration{time.Second, 0} {
			if got, took := wait(func() {}); got || took != want {
				t.Errorf("with nothing to free: %v after %v, want a refusal after %v", got, took, want)
			}
		}
		l.Hope()
		if got, _ := wait(func() { go l.Adjust(-10) }); !got || l.Figures() != (Figures{Capacity: 100, Used: 100}) {
			t.Errorf("after a purge: %v, %+v", got, l.Figures())
		}
	})
}
