// Package load_test holds a real mount to its limits of memory and descriptors under heavy use.
package load_test

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/synthetic"
)

const (
	block = 128 << 10
	mib   = 1 << 20
)

func TestMain(m *testing.M) { rig.Main(m) }

func mount(t *testing.T, options rig.Options) (*rig.Mounted, *synthetic.Origin) {
	t.Helper()
	origin := synthetic.New(t)
	options.Origin = origin.URL
	return rig.Mount(t, options), origin
}

func putFiles(origin *synthetic.Origin, count int, size int64) (files []synthetic.File) {
	for i := range count {
		files = append(files, origin.Put(fmt.Sprintf("run%d/file%d.bin", i/100, i), size))
	}
	return files
}

// openAll holds the files until closeAll is called or the test ends.
func openAll(t *testing.T, m *rig.Mounted, files []synthetic.File) (open []*os.File, closeAll func()) {
	t.Helper()
	closeAll = func() {
		for _, file := range open {
			file.Close()
		}
	}
	t.Cleanup(closeAll)
	for _, file := range files {
		held, err := os.Open(m.Path(file.Name))
		rig.Must(t, err)
		open = append(open, held)
	}
	return open, closeAll
}

// together runs workers at once, and ends the test if any fails.
func together(t *testing.T, workers int, work func(worker int) error) {
	t.Helper()
	var group sync.WaitGroup
	for worker := range workers {
		group.Go(func() {
			if err := work(worker); err != nil {
				t.Error(err)
			}
		})
	}
	if group.Wait(); t.Failed() {
		t.FailNow()
	}
}

// wantBaseline waits until the daemon holds what it held when it was idle. The
// origin hangs up before each look, since idle connections are kept on purpose,
// and a prefetch that outlives its file's close may still make one.
func wantBaseline(t *testing.T, m *rig.Mounted, origin *synthetic.Origin, idle rig.Status) {
	t.Helper()
	// The FUSE library keeps a reader of the device for each core once it has needed them.
	spareGoroutines, spareDescriptors := runtime.NumCPU()+8, 2
	var now rig.Status
	defer func() {
		t.Logf("goroutines %d, then %d; descriptors %d, then %d; %d files open, %d bytes of buffers",
			idle.Goroutines, now.Goroutines, idle.Descriptors, now.Descriptors, now.OpenFiles, now.Memory.Used)
	}()
	rig.Eventually(t, "the daemon is back at its baseline", func() bool {
		origin.Stop()
		origin.Start()
		now = m.Status()
		return now.OpenFiles == 0 && now.Memory.Used == 0 &&
			now.Goroutines <= idle.Goroutines+spareGoroutines && now.Descriptors <= idle.Descriptors+spareDescriptors
	})
}

// wantPeakBelow checks the most memory that the daemon's process has had.
func wantPeakBelow(t *testing.T, m *rig.Mounted, limitMiB int64) {
	t.Helper()
	_, rest, _ := strings.Cut(string(rig.ReadFile(t, fmt.Sprintf("/proc/%d/status", m.PID()))), "VmHWM:")
	var kib int64
	_, err := fmt.Sscan(rest, &kib)
	rig.Must(t, err)
	t.Logf("peak resident memory: %d MiB", kib/1024)
	if kib/1024 > limitMiB && !rig.Race() {
		t.Errorf("the daemon took %d MiB, want at most %d", kib/1024, limitMiB)
	}
}
