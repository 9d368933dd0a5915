package commands

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"

	"pfcfs/integration/internal/servers"
)

type mood int32

const (
	answering mood = iota
	hangingUp
	silent
	silentOnData // answers everything but GET
)

// moodyOrigin is nginx behind a proxy that can stop answering. It keeps its
// port throughout, so no other test's server can take its place.
type moodyOrigin struct {
	*servers.Server
	url     string
	mood    atomic.Int32
	waiting atomic.Int32 // requests that are being met with silence
}

func newMoodyOrigin(t *testing.T) *moodyOrigin {
	t.Helper()
	o := &moodyOrigin{Server: servers.Nginx(t, newOrigin(t), servers.NginxOptions{})}
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: o.Addr})
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch now := mood(o.mood.Load()); {
		case now == hangingUp:
			panic(http.ErrAbortHandler)
		case now == silent, now == silentOnData && r.Method == http.MethodGet:
			o.waiting.Add(1)
			defer o.waiting.Add(-1)
			<-r.Context().Done()
		default:
			proxy.ServeHTTP(w, r)
		}
	})}
	listener := listen(t)
	o.url = "http://" + listener.Addr().String()
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	return o
}

func (o *moodyOrigin) become(m mood) { o.mood.Store(int32(m)) }
