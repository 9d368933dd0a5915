// Package web reads from HTTP and WebDAV servers and from Pelican federations.
//
// Each call makes one attempt; package retry repeats it. What the server can do
// is learnt from its answers: whether it speaks WebDAV, whether it shows which
// names are directories, whether it serves several ranges at once.
//
// No byte of a response is handed out before its status, range, length,
// encoding and version have been checked. Conditional requests are not used:
// servers ignore them, and Apache's ETags are too weak for them during a
// file's first second.
//
// URLs carry secrets in their user and query parts, so an error shows a URL
// only through [show], and never quotes a response's body or Location.
package web

import (
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"pfcfs/cache/origin"
	"pfcfs/cache/origin/internal/access"
	"pfcfs/cache/origin/internal/recent"
)

// HTTP says nothing of permissions. Files are executable so that programs can
// be run from the mount.
const (
	fileMode = fs.FileMode(0o555)
	dirMode  = fs.ModeDir | 0o555
)

const (
	rememberedPaths = 4096
	// hiddenFragment ends the URL of a server that is known to answer for its
	// directories as it does for missing files.
	hiddenFragment = "hidden-directories"
)

// ability is something that a server may or may not do.
type ability struct{ state atomic.Int32 }

const (
	unknown = iota
	able
	unable
)

func (a *ability) is(state int32) bool { return a.state.Load() == state }
func (a *ability) set(state int32)     { a.state.Store(state) }
func (a *ability) guess(state int32)   { a.state.CompareAndSwap(unknown, state) }

// Origin is a tree of files on a web server.
type Origin struct {
	base       url.URL // its path has no final slash
	name       string
	client     *client
	federation *federation // nil unless this is Pelican

	dav, vector   ability
	addsSlash     atomic.Bool               // it redirects a directory to its name with a slash
	rootStatus    atomic.Int32              // its answer to a HEAD of the root, once known
	rootSeen      atomic.Pointer[time.Time] // when it last showed that the root exists
	hidden        bool                      // see hiddenFragment
	targets       recent.Map[target]
	spentTargets  atomic.Int32 // remembered targets that were refused, in a row
	givesVersions atomic.Bool
	givesDigests  atomic.Bool
	digestsWanted atomic.Int64
	ignoresRanges atomic.Bool
	paused        pausedDownloads
}

// New returns the origin at an http, https, dav, davs, pelican or osdf URL.
func New(location *url.URL, settings *access.Settings) (*Origin, error) {
	o := &Origin{targets: recent.Map[target]{Size: rememberedPaths}, hidden: location.Fragment == hiddenFragment}
	if location.Fragment != "" && !o.hidden {
		return nil, fmt.Errorf("a # in a URL must be written %%23, except in a final #%s", hiddenFragment)
	}
	o.base = url.URL{Scheme: "https", Host: location.Host, Path: strings.TrimRight(location.Path, "/"), RawQuery: location.RawQuery}
	switch location.Scheme {
	case "http", "dav":
		o.base.Scheme = "http"
	case "osdf":
		// osdf://a/b is a common spelling of osdf:///a/b.
		o.base.Host, o.base.Path = osdfHost, strings.TrimRight("/"+strings.TrimLeft(location.Host+location.Path, "/"), "/")
	}
	var err error
	if o.client, err = newClient(settings, location.User); err != nil {
		return nil, err
	}
	o.name = show(&o.base)
	if location.Scheme == "pelican" || location.Scheme == "osdf" {
		o.name = "pelican" + strings.TrimPrefix(o.name, "https")
		o.federation = newFederation(o.client, o.base.Host)
		o.dav.set(able)
	}
	return o, nil
}

// url returns the address of path, which may end in a slash.
func (o *Origin) url(path string) *url.URL {
	u := o.base
	u.Path += path
	u.RawPath = escapePath(u.Path)
	return &u
}

// escapePath escapes more than net/url does: some servers read + as a space
// and ; as the start of parameters.
func escapePath(path string) string { return queryToPath.Replace(url.QueryEscape(path)) }

var queryToPath = strings.NewReplacer("%2F", "/", "+", "%20")

func asDirectory(path string) string { return strings.TrimSuffix(path, "/") + "/" }

// show returns a URL without its secrets.
func show(u *url.URL) string { return u.Scheme + "://" + u.Host + u.EscapedPath() }

// Traits implements [origin.Origin].
func (o *Origin) Traits(string) origin.Traits {
	return origin.Traits{Identity: o.name, Label: o.name, Vector: o.vector.is(able)}
}

// Close implements [origin.Origin].
func (o *Origin) Close() error {
	o.client.close()
	return nil
}

// recognise notes what a server's name says about it.
func (o *Origin) recognise(response *http.Response) {
	for _, name := range []string{"nginx", "apache", "xrootd"} {
		if servedBy(response, name) {
			o.vector.guess(able)
		}
	}
	if servedBy(response, "xrootd") {
		o.dav.set(able)
	}
}

func servedBy(response *http.Response, name string) bool {
	return strings.HasPrefix(strings.ToLower(response.Header.Get("Server")), name)
}
