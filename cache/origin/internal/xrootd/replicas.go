package xrootd

import (
	"context"
	"errors"
	"io/fs"

	"pfcfs/cache/origin"
)

// maxHolders bounds the files whose server is remembered.
const maxHolders = 1 << 16

// reach is visit for one file of a cluster. It goes first to the server that
// last had the file, which saves the redirect and keeps to one replica; then
// through the redirector; and when a server fails, to the file's other holders.
func (o *client) reach(ctx context.Context, start location, run exchange) (c *conn, at location, err error) {
	holder, known := o.holder(start.path)
	if known {
		c, at, err = o.visit(ctx, holder, run)
	}
	// A redirector that knows only of a lost copy would have us wait for it, so
	// after that failure it is asked for the other holders instead.
	if !known || err != nil && !errors.Is(err, origin.ErrUnavailable) {
		c, at, err = o.visit(ctx, start, run)
	}
	if err != nil && at.address != start.address && !errors.Is(err, fs.ErrPermission) {
		c, at, err = o.tryOthers(ctx, start, at, err, run)
	}
	if err == nil {
		o.remember(start, at)
	} else {
		o.remember(start, start) // after a time-out too, or a silent server would be asked for ever
	}
	return c, at, err
}

// tryOthers goes round the holders of a file, after failure at one of them.
func (o *client) tryOthers(ctx context.Context, start, failed location, failure error, run exchange) (*conn, location, error) {
	tried := map[string]bool{start.address: true, failed.address: true}
	// The answer to a fresh search may name nobody usable, but leaves what it
	// found in the manager's cache.
	for _, options := range []uint16{locateSoon, locateSoon | locateAfresh, locateSoon} {
		// Searching afresh takes seconds if no server has the file.
		if options&locateAfresh != 0 && !errors.Is(failure, origin.ErrUnavailable) && !errors.Is(failure, fs.ErrNotExist) {
			break
		}
		members, err := o.locate(ctx, start, options)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			break // the first failure says more
		}
		for _, m := range members {
			if tried[m.address] || m.pending {
				continue
			}
			tried[m.address] = true
			c, at, err := o.visit(ctx, location{address: m.address, secure: start.secure, path: start.path}, run)
			if err == nil {
				return c, at, nil
			}
			if errors.Is(failure, fs.ErrNotExist) || errors.Is(err, origin.ErrChanged) {
				failed, failure = at, err // a file is absent only if every holder says so
			}
		}
	}
	if ctx.Err() != nil {
		failure = ctx.Err()
	}
	return nil, failed, failure
}

func (o *client) holder(path string) (location, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	at, ok := o.holders[path]
	return at, ok
}

// remember notes where a request that began at start was served. Opaque data
// may expire or be good only once, so such a location is not kept.
func (o *client) remember(start, at location) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.holders, start.path)
	if at.address == start.address || at.opaque != "" {
		return
	}
	for path := range o.holders {
		if len(o.holders) < maxHolders {
			break
		}
		delete(o.holders, path)
	}
	o.holders[start.path] = at
}

// locate asks a manager for the nodes directly below it.
func (o *client) locate(ctx context.Context, at location, options uint16) (members []member, err error) {
	c, _, err := o.visit(ctx, at, func(c *conn, target string) error {
		reply, err := c.ask(locateRequest(target, options))
		if _, ok := errors.AsType[delay](err); ok {
			options &^= locateAfresh // the search has begun; asking so again would restart it
		}
		if err == nil {
			members, err = parseMembers(text(reply))
		}
		return err
	})
	if err == nil {
		o.pool.put(c)
	}
	return members, err
}
