package xrootd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"pfcfs/cache/origin"
)

// Pauses between opens while the server still serves a replaced file.
const (
	firstReopenPause = 5 * time.Millisecond
	lastReopenPause  = 2 * time.Second
)

// otherFile means that an open gave something else than the version asked for.
type otherFile struct{ attributes }

func (*otherFile) Error() string { return origin.ErrChanged.Error() }
func (*otherFile) Unwrap() error { return origin.ErrChanged }

// attach gives the stream a connection on which its file is open and its first
// chunks are on their way.
func (s *stream) attach(ctx context.Context, start location) error {
	o := s.client
	if c := o.pool.take(ctx, func(c *conn) bool { return c.handle(s.path, s.version) != nil }); c != nil {
		s.begin(c, c.handle(s.path, s.version))
		if s.flight[0].data.await() == nil {
			return nil
		}
		c.close() // it died while idle, or the file did; a new open tells which
	}

	var vouched *attributes
	for pause := firstReopenPause; ; pause *= 2 {
		_, at, err := o.reach(ctx, start, func(c *conn, target string) error { return s.open(c, target, vouched) })
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%w: %w", origin.ErrChanged, err)
		}
		other, ok := errors.AsType[*otherFile](err)
		if !ok {
			return err
		}
		now, _, authority, statErr := o.stat(ctx, start)
		switch {
		case statErr != nil && !errors.Is(statErr, fs.ErrNotExist):
			return statErr
		case statErr != nil || !now.is(s.version):
			return err
		case pause > lastReopenPause:
			return fmt.Errorf("%s still serves an earlier version of the file, which some client holds open", at.address)
		case authority == start.address && at.address != authority && other.size == s.version.Size:
			// A head node that keeps the namespace, as in EOS and dCache, has
			// confirmed the version. Its disk servers report times of their own.
			vouched = &other.attributes
			continue
		}
		o.closeOthers(s.path, s.version)
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// open opens the stream's file on c and begins to read, in the same round trip
// if the server's next file id can be foreseen.
func (s *stream) open(c *conn, target string, vouched *attributes) error {
	c.makeRoom(s.path)
	h := &handle{id: c.nextID(), path: s.path, version: s.version}
	opening := c.send(openRequest(target), maxMessage)
	numbering := &c.server.numbering
	ahead := numbering.Load() == numberingLowestFree && c.flags&isManager == 0
	if ahead {
		s.begin(c, h)
	}

	reply, err := opening.all()
	if err == nil && len(reply) < len(h.id) {
		err = c.fail(malformed("an open reply of %d bytes", len(reply)))
	}
	if err != nil {
		s.abandon()
		return err
	}
	id := fileID(reply)
	if id == h.id {
		numbering.CompareAndSwap(numberingUnknown, numberingLowestFree)
	} else {
		numbering.Store(numberingOther)
	}
	// The reads fail also if the server deferred the open and went on to them.
	if ahead && (id != h.id || s.flight[0].data.await() != nil) {
		s.abandon()
		ahead = false
	}
	h.id = id

	const attributesAt = 12 // after the id and two fields about compression
	if len(reply) > attributesAt {
		h.opened, err = parseAttributes(text(reply[attributesAt:]))
	} else {
		h.opened, err = readAttributes(c.send(fileStatRequest(id), maxMessage))
	}
	if err == nil && !h.opened.is(s.version) && (vouched == nil || !h.opened.same(*vouched)) {
		err = &otherFile{h.opened}
	}
	if err != nil {
		c.reused = false // this is no sign that the connection had gone stale
		_ = c.fail(err)  // which closes the file, and ends the reads of it
		return err
	}
	c.handles = append(c.handles, h)
	if !ahead {
		s.begin(c, h)
	}
	return nil
}
