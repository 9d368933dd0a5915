// Package scale measures a daemon whose cache holds very many files.
package scale

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
	"pfcfs/purge"
)

func TestMain(m *testing.M) { rig.Main(m) }

const (
	filesPerDirectory = 1000
	fileBytes         = 4096
	victims           = 1000
)

func name(i int) string {
	return fmt.Sprintf("store/data/run%06d/events_%09d.root", i/filesPerDirectory, i)
}

// makeOrigin lays out count files. Each directory's are links to one, which spares the disk.
func makeOrigin(b *testing.B, count int) string {
	dir := rig.TempDir(b)
	for i := range count {
		first := filepath.Join(dir, name(i-i%filesPerDirectory))
		if i%filesPerDirectory == 0 {
			rig.WriteFile(b, first, rig.Data(i, fileBytes))
		} else if err := os.Link(first, filepath.Join(dir, name(i))); err != nil {
			b.Fatal(err)
		}
	}
	return dir
}

// memoryMiB adds up a field of /proc/PID/status over the daemon and its index process.
func memoryMiB(b *testing.B, m *rig.Mounted, field string) (total float64) {
	pids := []string{fmt.Sprint(m.PID())}
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", m.PID()))
	for _, list := range lists {
		children, _ := os.ReadFile(list) // a thread may have ended
		pids = append(pids, strings.Fields(string(children))...)
	}
	for _, pid := range pids {
		_, rest, _ := strings.Cut(string(rig.ReadFile(b, "/proc/"+pid+"/status")), field+":")
		var kib float64
		if _, err := fmt.Sscan(rest, &kib); err != nil {
			b.Fatalf("%s of process %s: %v", field, pid, err)
		}
		total += kib / 1024
	}
	return total
}

// BenchmarkLargeCache fills a cache, restarts its daemon and reports how soon it
// serves, what it takes in memory, and how long a purge needs to choose victims.
func BenchmarkLargeCache(b *testing.B) {
	for _, count := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint("files=", count), func(b *testing.B) {
			m := rig.Mount(b, rig.Options{Origin: makeOrigin(b, count), SSD: 2 * fileBytes * int64(count)})
			const batch = 20 * filesPerDirectory // small enough for the rig's patience with a command
			for first := 0; first < count; first += batch {
				args := []string{"warm"}
				for i := first; i < first+batch; i += filesPerDirectory {
					args = append(args, m.Path(filepath.Dir(name(i))))
				}
				m.MustRun(args...)
			}
			fillPeak := memoryMiB(b, m, "VmHWM")
			var ready, loaded time.Duration
			for b.Loop() {
				m.Stop()
				start := time.Now()
				m.Start()
				rig.SameBytes(b, "the last file", rig.ReadFile(b, m.Path(name(count-1))), rig.Data(count-filesPerDirectory, fileBytes))
				ready = time.Since(start)
				rig.Eventually(b, "the index is read", func() bool { return !m.Status().Loading })
				loaded = time.Since(start)
			}
			if status := m.Status(); status.Disks[0].Files != int64(count) || status.BytesFetched() != 0 {
				b.Fatalf("%d files are cached, and %d bytes were fetched again", status.Disks[0].Files, status.BytesFetched())
			}
			b.ReportMetric(ready.Seconds(), "s-to-first-read")
			b.ReportMetric(loaded.Seconds(), "s-to-loaded")
			b.ReportMetric(chooseVictims(b, m)*1000, "ms-per-1000-victims")
			b.ReportMetric(memoryMiB(b, m, "VmHWM"), "peak-MiB")
			b.ReportMetric(fillPeak, "peak-MiB-filling")
		})
	}
}

// chooseVictims sets a quota that is a thousand files too small, and returns the
// seconds that a dry run needs to choose them.
func chooseVictims(b *testing.B, m *rig.Mounted) float64 {
	limit := m.Status().Disks[0].Cached - victims*fileBytes
	rig.WriteFile(b, filepath.Join(m.Root, "quota.cfg"), fmt.Appendf(nil, "/store %d\n", limit))
	m.Options.Config = "[purge]\ninterval = \"1d\"\nquota_file = \"quota.cfg\"\n"
	m.WriteConfig()
	m.MustRun("reload", m.Dir)
	var report purge.Report
	m.JSON(&report, "purge", "--dry-run", m.Dir)
	if report.Files != victims {
		b.Fatalf("the purge chose %d files", report.Files)
	}
	return report.Seconds
}
