// Package admin tests what administrators use, on real mounts: the HTTP routes
// and the page, top, doctor, config import and the packaged files.
package admin

import (
	"encoding/json"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"pfcfs/integration/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const fileSize = 256 << 10

// newOrigin returns a directory with a file of fileSize bytes under each name.
func newOrigin(t *testing.T, names ...string) string {
	t.Helper()
	dir := rig.TempDir(t)
	for i, name := range names {
		rig.WriteFile(t, filepath.Join(dir, name), rig.Data(i, fileSize))
	}
	return dir
}

// site is a mount with --http. It has no prefetching or passthrough, so its counts are exact.
type site struct {
	*rig.Mounted
	t       *testing.T
	address string
}

func serve(t *testing.T, options rig.Options) site {
	t.Helper()
	options.Args = append(options.Args, "--http", "0")
	options.Config = "prefetch = \"off\"\nverify = \"always\"\n" + options.Config
	m := rig.Mount(t, options)
	var status struct{ HTTP string }
	m.JSON(&status, "status", m.Dir)
	return site{m, t, status.HTTP}
}

func (s site) request(method, route, host string) (code int, body string) {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+s.address+route, nil)
	rig.Must(s.t, err)
	request.Host, request.Close = host, true
	response, err := http.DefaultClient.Do(request)
	rig.Must(s.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	rig.Must(s.t, err)
	return response.StatusCode, string(text)
}

func (s site) get(route string) string {
	s.t.Helper()
	code, body := s.request(http.MethodGet, route, "")
	if code != http.StatusOK {
		s.t.Fatalf("GET %s: %d %s", route, code, body)
	}
	return body
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}

func exits(t *testing.T, result rig.Result, code int) rig.Result {
	t.Helper()
	if result.Code != code {
		t.Fatalf("want exit status %d, got %v", code, result)
	}
	return result
}
