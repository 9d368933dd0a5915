package web

import (
	"context"
	"net/http"
	"time"
)

const (
	targetLife = 5 * time.Minute
	// After maxSpentTargets refusals in a row, targets are taken to be good for
	// one use, and only one in retryTargetEvery is remembered.
	maxSpentTargets  = 3
	retryTargetEvery = 64
)

// target is where a GET of a path was redirected to.
type target struct {
	address
	found time.Time
}

// ask sends a request for path to the servers that may have it, until accept
// takes a response. accept must close one that it does not take.
func (o *Origin) ask(ctx context.Context, path string, req request, accept func(*response) error) error {
	try := func(to address) error {
		resp, err := o.client.follow(ctx, req, to)
		if err != nil {
			return err
		}
		o.recognise(resp.Response)
		return accept(resp)
	}
	if o.federation != nil {
		return o.federation.ask(ctx, o.url(path), req, try)
	}
	if known, ok := o.targets.Get(path); ok && req.method == http.MethodGet && time.Since(known.found) < targetLife {
		err := try(known.address)
		if err == nil {
			o.spentTargets.Store(0)
			return nil
		}
		o.targets.Delete(path)
		if ctx.Err() != nil {
			return err
		}
		if statusOf(err) != 0 {
			o.spentTargets.Add(1)
		}
	}
	return try(address{URL: o.url(path), home: &o.base})
}

// remember saves the next read of path the redirects that led to resp.
func (o *Origin) remember(path string, resp *response) {
	if o.federation != nil || *resp.from.URL == *o.url(path) {
		return
	}
	if known, ok := o.targets.Get(path); ok && known.URL == resp.from.URL {
		return
	}
	if o.spentTargets.Load() < maxSpentTargets || o.spentTargets.Add(1)%retryTargetEvery == 0 {
		o.targets.Put(path, target{address: resp.from, found: time.Now()})
	}
}

// distrust makes the next read of path avoid the server that broke off resp.
func (o *Origin) distrust(path string, resp *response) {
	o.targets.Delete(path)
	if o.federation != nil {
		o.federation.failed.Put(resp.from.Host, time.Now())
	}
}
