// Package mount_test checks the file system's behaviour on real mounts, one behaviour per file.
package mount_test

import (
	"errors"
	"strings"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

const (
	block = 128 << 10
	mib   = 1 << 20
)

func TestMain(m *testing.M) { rig.Main(m) }

// setup is one way to mount a directory of files.
type setup struct {
	source      string // the origin's files
	nginx       *servers.Server
	passthrough bool
}

// mount fills in the origin, unless options has one, and the passthrough setting.
func (s setup) mount(t *testing.T, options rig.Options) *rig.Mounted {
	t.Helper()
	switch {
	case options.Origin != "":
	case s.nginx != nil:
		options.Origin = s.nginx.URL
	default:
		options.Origin = s.source
	}
	if !s.passthrough {
		options.Config = "passthrough = false\n" + options.Config
	}
	m := rig.Mount(t, options)
	if s.passthrough {
		rig.NeedPassthrough(t, m)
	}
	return m
}

// eachMode runs a test against nginx, with passthrough and without.
func eachMode(t *testing.T, test func(*testing.T, setup)) { each(t, test, "nginx") }

// eachSetup is eachMode against a local directory as well.
func eachSetup(t *testing.T, test func(*testing.T, setup)) { each(t, test, "nginx", "local") }

func each(t *testing.T, test func(*testing.T, setup), origins ...string) {
	t.Parallel()
	for _, origin := range origins {
		for _, mode := range []string{"passthrough", "page cache"} {
			t.Run(origin+","+mode, func(t *testing.T) {
				t.Parallel()
				s := setup{source: rig.TempDir(t), passthrough: mode == "passthrough"}
				if origin == "nginx" {
					s.nginx = servers.Nginx(t, s.source, servers.NginxOptions{})
				}
				test(t, s)
			})
		}
	}
}

// cacheWhole reads a file and waits until the cache has sealed it.
func cacheWhole(t *testing.T, m *rig.Mounted, name string, want []byte) {
	t.Helper()
	rig.SameBytes(t, name, rig.ReadFile(t, m.Path(name)), want)
	rig.Eventually(t, name+" is sealed", func() bool { return m.Info(name).Sealed })
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// shell runs a script in dir and returns its output.
func shell(t *testing.T, user *rig.User, dir, script string) string {
	t.Helper()
	result := user.Exec("sh", "-ec", `cd "$1"; `+script, "sh", dir)
	if result.Code != 0 || result.Stderr != "" {
		t.Fatalf("%s: %v", script, result)
	}
	return result.Stdout
}

// wantRefusal checks that a command failed with one line that holds every word.
func wantRefusal(t *testing.T, result rig.Result, words ...string) {
	t.Helper()
	message := strings.TrimSpace(result.Stderr)
	if result.Code == 0 || strings.Contains(message, "\n") {
		t.Errorf("want a failure with one line of explanation, got %v", result)
	}
	for _, word := range words {
		if !strings.Contains(message, word) {
			t.Errorf("%q is missing from: %s", word, message)
		}
	}
}
