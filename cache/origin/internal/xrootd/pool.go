package xrootd

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	maxIdle    = 64 // connections, over all of an origin's servers
	idleLife   = 2 * time.Minute
	sweepEvery = time.Second
	// sendLimit bounds a write that nobody's context watches over.
	sendLimit = 100 * time.Millisecond
)

// pool keeps connections between uses. While a connection is in the pool, only
// the holder of the pool's lock may touch it.
type pool struct {
	mu      sync.Mutex
	idle    []*conn // the most recently used last
	sweeper *time.Timer
	closed  bool
}

// watch makes the end of ctx interrupt the connection's user.
func (c *conn) watch(ctx context.Context) {
	c.unwatch = context.AfterFunc(ctx, func() { c.socket.Close() })
}

// close also closes the connection's files: the server sees to that.
func (c *conn) close() {
	c.unwatch()
	c.socket.Close()
}

// take returns the most recently used connection that fits, or nil.
func (p *pool) take(ctx context.Context, fits func(*conn) bool) *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, c := range slices.Backward(p.idle) {
		if fits(c) {
			p.idle = slices.Delete(p.idle, i, i+1)
			c.reused = true
			c.watch(ctx)
			return c
		}
	}
	return nil
}

// put keeps c, unless replies that its user wanted are still to come: closing
// is the protocol's only way to cancel them.
func (p *pool) put(c *conn) {
	if !c.unwatch() || !c.quiet() {
		c.close()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		c.close()
		return
	}
	if len(p.idle) == maxIdle {
		p.idle[0].close()
		p.idle = slices.Delete(p.idle, 0, 1)
	}
	c.idleSince = time.Now()
	p.idle = append(p.idle, c)
	if p.sweeper == nil {
		p.sweeper = time.AfterFunc(sweepEvery, p.sweep)
	}
}

// drop closes the idle connections that match.
func (p *pool) drop(matches func(*conn) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = slices.DeleteFunc(p.idle, func(c *conn) bool {
		if !matches(c) {
			return false
		}
		c.close()
		return true
	})
}

// sweep closes the files and connections that have lain unused.
func (p *pool) sweep() {
	now := time.Now()
	p.drop(func(c *conn) bool {
		if now.Sub(c.idleSince) >= idleLife {
			return true
		}
		c.expireHandles(now)
		if len(c.out) == 0 {
			return false
		}
		return c.socket.SetWriteDeadline(now.Add(sendLimit)) != nil || c.flush() != nil ||
			c.socket.SetWriteDeadline(time.Time{}) != nil
	})
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == 0 {
		p.sweeper = nil
	} else {
		p.sweeper.Reset(sweepEvery)
	}
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.drop(func(*conn) bool { return true })
}
