package retry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"pfcfs/cache/origin"
	"pfcfs/cache/origin/internal/entryname"
)

const (
	// A listing is endless if it passes maxEntries, or if it takes longer than
	// two time-outs plus entryAllowance for each entry.
	maxEntries     = 2_000_000
	entryAllowance = 10 * time.Millisecond
	// A server may have to read a whole file to give its checksum.
	checksumTime = 10 * time.Minute
	// slowFailure is how long a failure may take before it counts as silence,
	// as with a host that no longer answers on its network.
	slowFailure = 2 * time.Second
)

type watcher struct {
	origin.Origin
	limit   time.Duration
	breaker *breaker
}

// Watch wraps inner so that an attempt fails after limit without progress. It
// also drops illegal names from listings and ends those that have no end.
func Watch(inner origin.Origin, limit time.Duration) origin.Origin {
	return &watcher{Origin: inner, limit: limit, breaker: newBreaker(inner, limit)}
}

func (w *watcher) Stat(ctx context.Context, path string) (origin.Info, error) {
	if err := w.breaker.admit(ctx); err != nil {
		return origin.Info{}, err
	}
	dog := newWatchdog(ctx, w.limit)
	defer dog.stop()
	info, err := w.Origin.Stat(dog.ctx, path)
	return info, w.judge(dog, err)
}

func (w *watcher) List(ctx context.Context, path string, yield func(origin.Entry) error) error {
	if err := w.breaker.admit(ctx); err != nil {
		return err
	}
	dog := newWatchdog(ctx, w.limit)
	defer dog.stop()
	var entries int
	var waited time.Duration
	err := w.Origin.List(dog.ctx, path, func(entry origin.Entry) error {
		entries++
		waited += dog.waited()
		dog.rest()
		defer dog.wait()
		if entries > maxEntries {
			return fmt.Errorf("the listing of %q has more than %d entries", path, maxEntries)
		}
		if waited > 2*w.limit+time.Duration(entries)*entryAllowance {
			return fmt.Errorf("the listing of %q does not end: %d entries in %v", path, entries, waited.Round(time.Second))
		}
		if !entryname.Valid(entry.Name) {
			return nil
		}
		return yield(entry)
	})
	return w.judge(dog, err)
}

func (w *watcher) Read(ctx context.Context, path string, version origin.Version, ranges []origin.Range) (io.ReadCloser, error) {
	if err := w.breaker.admit(ctx); err != nil {
		return nil, err
	}
	dog := newWatchdog(ctx, w.limit)
	body, err := w.Origin.Read(dog.ctx, path, version, ranges)
	if err = w.judge(dog, err); err != nil {
		dog.stop()
		return nil, err
	}
	dog.rest()
	return &watchedStream{watcher: w, dog: dog, body: body}, nil
}

func (w *watcher) Checksum(ctx context.Context, path string, version origin.Version) (origin.Checksum, error) {
	if err := w.breaker.admit(ctx); err != nil {
		return origin.Checksum{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, checksumTime)
	defer cancel()
	return w.Origin.Checksum(ctx, path, version)
}

func (w *watcher) Close() error {
	w.breaker.close()
	return w.Origin.Close()
}

// judge tells the breaker how an attempt ended and returns its error.
func (w *watcher) judge(dog *watchdog, err error) error {
	waited := dog.waited()
	switch {
	case err == nil:
		w.breaker.heard()
	case dog.fired.Load():
		err = &silence{label: w.Traits("/").Label, waited: max(waited, w.limit)}
		w.breaker.trip(err, waited)
	case dog.ctx.Err() != nil:
		// A caller with a time-out of its own may give up just before us.
		if waited > w.limit*3/4 {
			w.breaker.trip(&silence{label: w.Traits("/").Label, waited: waited}, waited)
		}
	case !errors.Is(err, origin.ErrUnavailable):
		w.breaker.heard()
	case waited > slowFailure:
		w.breaker.trip(err, waited)
	}
	return err
}

type watchedStream struct {
	watcher *watcher
	dog     *watchdog
	body    io.ReadCloser
}

// Read takes a result of no bytes and no error for progress: that is how a
// stream reports that it is skipping what a server sent unasked.
func (s *watchedStream) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		s.dog.wait()
		n, err = s.body.Read(p)
	}
	if err != nil {
		err = s.watcher.judge(s.dog, err)
	}
	s.dog.rest()
	return n, err
}

func (s *watchedStream) Close() error {
	defer s.dog.stop()
	return s.body.Close()
}
