package xrootd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"strings"
	"time"
)

const (
	maxRedirects = 16
	// maxServers bounds what is remembered. Forgetting costs only round trips.
	maxServers = 4096
	// minPause keeps a server that asks for no pause at all from being flooded.
	minPause = 100 * time.Millisecond
)

// location is where a request is sent.
type location struct {
	address string
	secure  bool   // TLS is required
	path    string // on that server
	opaque  string // from the redirect that led here
}

func (l location) child(name string) location {
	l.path = path.Join(l.path, name)
	return l
}

// exchange makes one request of one server. target is the path with its opaque
// data. It may be called again, on another connection.
type exchange func(c *conn, target string) error

// visit runs an exchange at a location, following redirects and sitting out
// pauses. It returns where that ended and, on success, the connection, which
// the caller must put back.
func (o *client) visit(ctx context.Context, at location, run exchange) (*conn, location, error) {
	for redirects := 0; ; {
		c, err := o.attempt(ctx, at, run)
		if err == nil {
			return c, at, nil
		}
		if ctx.Err() != nil {
			return nil, at, ctx.Err()
		}
		if pause, ok := errors.AsType[delay](err); ok {
			if err := sleep(ctx, max(time.Duration(pause), minPause)); err != nil {
				return nil, at, err
			}
			continue
		}
		r, ok := errors.AsType[*redirect](err)
		if !ok {
			return nil, at, fmt.Errorf("%s: %w", at.address, err)
		}
		if redirects++; redirects > maxRedirects {
			return nil, at, fmt.Errorf("%s: more than %d redirects", at.address, maxRedirects)
		}
		next := r.to
		next.secure = next.secure || at.secure
		if next.path == "" {
			next.path = at.path
		}
		at = next
	}
}

// attempt runs an exchange on an idle connection or, if there is none or the
// server has closed it meanwhile, on a new one.
func (o *client) attempt(ctx context.Context, at location, run exchange) (*conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s := o.server(at.address)
	var token string
	if s.trusted {
		var err error
		if token, err = o.settings.Token(); err != nil {
			return nil, err
		}
	}
	c := o.pool.take(ctx, func(c *conn) bool {
		return c.server == s && (c.encrypted || !at.secure) && (c.token == "" || c.token == token)
	})
	for {
		if c == nil {
			var err error
			if c, err = o.dial(ctx, s, at.secure); err != nil {
				return nil, err
			}
		}
		err := run(c, o.target(c, at, token))
		if err == nil {
			return c, nil
		}
		stale := c.reused && c.failure != nil && ctx.Err() == nil
		if errors.Is(err, fs.ErrPermission) && c.encrypted && c.token == "" {
			c.close() // the next login may find a token that this one lacked
		} else {
			o.pool.put(c)
		}
		if !stale {
			return nil, err
		}
		o.pool.drop(func(c *conn) bool { return c.server == s })
		c = nil
	}
}

// target joins a path and the opaque data that this connection may be given.
func (o *client) target(c *conn, at location, token string) string {
	var opaque []string
	if at.opaque != "" {
		opaque = append(opaque, at.opaque)
	}
	if o.query != "" && c.server.trusted {
		opaque = append(opaque, o.query)
	}
	// Servers that authorize by token without offering ztn look for it here.
	if token != "" && c.encrypted && c.token == "" && !strings.Contains(strings.Join(opaque, "&"), "authz=") {
		opaque = append(opaque, "authz=Bearer%20"+url.QueryEscape(token))
	}
	if len(opaque) == 0 {
		return at.path
	}
	return at.path + "?" + strings.Join(opaque, "&")
}

func (o *client) server(address string) *server {
	if address == o.entry.address {
		return o.entry
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	s := o.servers[address]
	if s == nil {
		if len(o.servers) == maxServers {
			clear(o.servers)
		}
		s = &server{address: address, trusted: o.settings.Trusts(o.entry.address, address)}
		o.servers[address] = s
	}
	return s
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
