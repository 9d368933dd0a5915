package mount_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
)

// watchDisk samples the data files of a running daemon until peak is called.
// A scan is no snapshot: it can meet a file, and then the one that took its
// space. So a sample counts only files seen in two scans running, at the smaller
// figure, all of which were on disk together between the two.
func watchDisk(t *testing.T, m *rig.Mounted) (peak func() int64) {
	stop, result := make(chan struct{}), make(chan int64)
	go func() {
		var most int64
		var before map[string]int64
		for last := 0; last < 2; time.Sleep(2 * time.Millisecond) {
			select {
			case <-stop:
				last++
			default:
			}
			var sum int64
			now := rig.Allocations(filepath.Join(m.SSDDir, "data"))
			for path, size := range now {
				sum += min(size, before[path])
			}
			most, before = max(most, sum), now
		}
		result <- most
	}()
	peak = sync.OnceValue(func() int64 { close(stop); return <-result })
	t.Cleanup(func() { peak() })
	return peak
}

func TestSixteenReadersOverEightTimesTheCapacity(t *testing.T) {
	eachMode(t, func(t *testing.T, s setup) {
		const capacity, readers, count = 8 * mib, 16, 64
		files := make([][]byte, count)
		for i := range files {
			files[i] = rig.Data(i, 8*capacity/count+i)
			rig.WriteFile(t, filepath.Join(s.source, fmt.Sprint(i)), files[i])
		}
		m := s.mount(t, rig.Options{SSD: capacity})
		peak := watchDisk(t, m)
		var group sync.WaitGroup
		for reader := range readers {
			group.Go(func() {
				// Neighbours overlap, so every file has two readers.
				for step := range 2 * count / readers {
					i := (reader*count/readers + step) % count
					if got, err := os.ReadFile(m.Path(fmt.Sprint(i))); err != nil || !bytes.Equal(got, files[i]) {
						t.Errorf("file %d: %d bytes that are not the origin's, error %v", i, len(got), err)
					}
				}
			})
		}
		group.Wait()
		if most := peak(); most == 0 || most > capacity {
			t.Errorf("data took at most %d bytes on disk, want some but no more than %d", most, capacity)
		}
	})
}

func TestAFileLargerThanTheCacheStillReads(t *testing.T) {
	eachMode(t, func(t *testing.T, s setup) {
		const capacity = 4 * mib
		data := rig.Data(1, 4*capacity+1)
		rig.WriteFile(t, filepath.Join(s.source, "file"), data)
		m := s.mount(t, rig.Options{SSD: capacity})
		peak := watchDisk(t, m)
		for range 2 {
			rig.SameBytes(t, "file", rig.ReadFile(t, m.Path("file")), data)
		}
		if most := peak(); most > capacity {
			t.Errorf("data took %d bytes on disk, more than %d", most, capacity)
		}
	})
}
