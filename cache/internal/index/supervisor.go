package index

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"
)

const (
	// maxStrikes is how many children in a row may fail on a working disk
	// before the contents are blamed.
	maxStrikes = 3
	// steadyAfter is how long a child must serve to clear the record.
	steadyAfter = time.Minute

	minPause = 20 * time.Millisecond
	maxPause = 5 * time.Second
)

// supervisor keeps a child running and decides when to reset. Its fields
// belong to the goroutine that calls run.
type supervisor struct {
	index   *Index
	settled chan<- error // gets Open's result; nil afterwards

	opened  bool   // some child has served
	strikes int    // failures in a row that the disk does not explain
	proven  bool   // the last child proved damage
	failure string // how the last child ended
	lost    string // why the contents are gone, until the reset is counted

	warnedAt time.Time
	warned   bool // an outage was logged and its end was not
}

func (s *supervisor) run(ctx context.Context) {
	defer close(s.index.stopped)
	defer s.index.publish(nil, errors.New("it is closed"))
	for pause := minPause; ; pause = min(2*pause, maxPause) {
		started := time.Now()
		err := s.runChild(ctx)
		if ctx.Err() != nil {
			return
		}
		s.index.publish(nil, err)
		if time.Since(started) > steadyAfter {
			pause, s.strikes = minPause, min(s.strikes, 1)
		}
		if s.opened || s.strikes == 0 && !s.proven {
			// Otherwise Open waits: the next few children settle the matter.
			s.warn(err)
			s.settle(nil)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// runChild sees one child from start to end, and returns why it ended.
func (s *supervisor) runChild(ctx context.Context) error {
	c, err := startChild(s.index.dir)
	if err != nil {
		s.settle(err)
		return err
	}
	defer c.dismiss()

	found, err := s.prepare(ctx, c)
	if err != nil {
		s.strikes = 0
		return err
	}
	if _, err := c.call(ctx, verbOpen, nil); err == nil {
		s.serve(c)
	} else {
		c.kill()
	}
	select {
	case <-c.exited:
	case <-ctx.Done():
		return ctx.Err()
	}
	s.failure = c.epitaph()
	s.proven = c.cmd.ProcessState.ExitCode() == exitDamaged
	if found&foundBadDisk != 0 || c.blameless() {
		s.strikes = 0
	} else {
		s.strikes++
	}
	return errors.New(s.failure)
}

// prepare has the child lock, examine and perhaps empty the directory.
func (s *supervisor) prepare(ctx context.Context, c *child) (finding, error) {
	level := trusted
	switch {
	case s.proven:
		level = damaged
	case s.strikes >= maxStrikes:
		level = condemned
	case s.strikes > 0:
		level = doubted
	}
	reply, err := c.call(ctx, verbPrepare, []byte{byte(level)})
	if err != nil {
		return 0, err
	}
	found := finding(reply[0])
	switch {
	case found&foundNoParent != 0:
		err = fmt.Errorf("%s: %w", filepath.Dir(s.index.dir), fs.ErrNotExist)
		s.settle(err)
	case found&foundWiped != 0 && level >= condemned:
		s.lost, s.strikes = s.failure, 0
	case found&foundWiped != 0, found&foundEmpty != 0 && s.opened && s.lost == "":
		s.lost = "its files were deleted"
	case found&foundBadDisk != 0:
		s.strikes = 0
	}
	s.proven = false
	return found, err
}

func (s *supervisor) serve(c *child) {
	if s.lost != "" {
		s.index.resets.Add(1)
		s.index.log.Warn().Str("cause", s.lost).Msg("the index was damaged or lost and has been reset; its data will be fetched again")
	} else if s.warned {
		s.index.log.Info().Msg("the index is back")
	}
	s.opened, s.lost, s.warned = true, "", false
	s.index.publish(c, nil)
	s.settle(nil)
}

func (s *supervisor) settle(err error) {
	if s.settled != nil {
		s.settled <- err
		s.settled = nil
	}
}

// warn logs an outage once, and at most one outage a minute.
func (s *supervisor) warn(err error) {
	if !s.warned && time.Since(s.warnedAt) > time.Minute {
		s.warned, s.warnedAt = true, time.Now()
		s.index.log.Warn().Err(err).Msg("the index is unavailable; trying again in the background")
	}
}
