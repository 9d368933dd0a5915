// Package purging tests the purge policies and the monitor on real mounts.
package purging

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/monitor"
	"pfcfs/purge"
)

func TestMain(m *testing.M) { rig.Main(m) }

// fileSize is a whole number of blocks on any file system, so that a cached
// file takes exactly that much.
const fileSize = 256 << 10

// site is a mount of a local origin on which only what a test reads is cached,
// and on which only pressure or the test starts a cycle.
type site struct {
	*rig.Mounted
	t      *testing.T
	origin string
	data   map[string][]byte
}

// config is the configuration with more keys at the top and under [purge].
func config(top, purge string) string {
	return "prefetch = \"off\"\n" + top + "\n[purge]\ninterval = \"1h\"\n" + purge
}

func newSite(t *testing.T, options rig.Options, files ...string) *site {
	t.Parallel()
	s := &site{t: t, origin: rig.TempDir(t), data: map[string][]byte{}}
	for i, name := range files {
		s.data[name] = rig.Data(i, fileSize)
		rig.WriteFile(t, filepath.Join(s.origin, name), s.data[name])
	}
	if options.Origin = s.origin; options.Config == "" {
		options.Config = config("", "")
	}
	s.Mounted = rig.Mount(t, options)
	s.settle()
	return s
}

// series names dir/0, dir/1 and so on.
func series(dir string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf("%s/%d", dir, i))
	}
	return names
}

// read reads files in turn. The kernel reports a close late, so it waits for
// each: their order of use is then certain.
func (s *site) read(names ...string) {
	s.t.Helper()
	for _, name := range names {
		rig.SameBytes(s.t, name, rig.ReadFile(s.t, s.Path(name)), s.data[name])
		s.settle()
	}
}

func (s *site) settle() {
	s.t.Helper()
	rig.Eventually(s.t, "all files are closed and written, and counted as they lie on disk", func() bool {
		status := s.Status()
		return !status.Loading && status.OpenFiles == 0 && status.Memory.Used == 0 &&
			status.Disks[0].Cached == rig.Allocated(filepath.Join(s.SSDDir, "data"))
	})
}

func (s *site) du(dir string) (usage monitor.Usage) {
	s.t.Helper()
	s.JSON(&usage, "du", s.Path(dir), "--depth", "-1")
	return usage
}

func (s *site) purge(flags ...string) (report purge.Report) {
	s.t.Helper()
	s.JSON(&report, append([]string{"purge", s.Dir}, flags...)...)
	return report
}

// reconfigure changes the keys under [purge] and reloads.
func (s *site) reconfigure(purge string) {
	s.t.Helper()
	s.Options.Config = config("", purge)
	s.WriteConfig()
	s.MustRun("reload", s.Dir)
}

// expectPurge requires a dry run and then a real cycle to take these files, written "plugin:path".
func (s *site) expectPurge(want string) (report purge.Report) {
	s.t.Helper()
	for _, flags := range [][]string{{"--dry-run"}, nil} {
		report = s.purge(flags...)
		var got []string
		for _, removal := range report.Removed {
			got = append(got, removal.Plugin+":"+removal.Path)
		}
		if strings.Join(got, " ") != want {
			s.t.Fatalf("purge %v took %v, want %s\n%+v", flags, got, want, report)
		}
	}
	return report
}

// expectCached waits until, of the given files, exactly those in want have data in the cache.
func (s *site) expectCached(among []string, want ...string) {
	s.t.Helper()
	rig.Eventually(s.t, fmt.Sprintf("of %v, only %v are cached", among, want), func() bool {
		var got []string
		for _, name := range among {
			if s.Info(name).CachedBytes > 0 {
				got = append(got, name)
			}
		}
		return fmt.Sprint(got) == fmt.Sprint(want)
	})
}

func (s *site) dataFiles() map[string]int64 { return rig.Allocations(filepath.Join(s.SSDDir, "data")) }
