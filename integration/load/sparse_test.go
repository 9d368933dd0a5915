package load_test

import (
	"math/rand/v2"
	"path/filepath"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/synthetic"
)

func TestATebibyteFileCostsOnlyWhatIsRead(t *testing.T) {
	t.Parallel()
	m, origin := mount(t, rig.Options{Config: "prefetch = \"off\"\n"})
	file := origin.Put("huge.bin", 1<<40)
	offsets := []int64{0, 1<<31 - 50, 1<<32 - 50, file.Size - 50}
	for random := rand.New(rand.NewPCG(1, 0)); len(offsets) < 200; {
		offsets = append(offsets, random.Int64N(file.Size))
	}
	read := func() {
		open, closeAll := openAll(t, m, []synthetic.File{file})
		defer closeAll()
		for _, offset := range offsets {
			rig.Must(t, file.Check(open[0], offset, 100))
		}
	}
	read()
	wantPeakBelow(t, m, overheadMiB)
	m.Stop()
	fetched := origin.Sent()
	data, index := rig.Allocated(filepath.Join(m.SSDDir, "data")), rig.Allocated(filepath.Join(m.SSDDir, "index"))
	if limit := int64(2 * len(offsets) * block); fetched > limit || data > limit || index > 16*mib {
		t.Errorf("%d bytes were fetched; the data takes %d and the index %d", fetched, data, index)
	}

	m.Start()
	read()
	if again := origin.Sent() - fetched; again != 0 {
		t.Errorf("%d bytes were fetched again after a restart", again)
	}
	rig.Eventually(t, "the file is evicted", func() bool { return m.Run("evict", m.Dir).Code == 0 })
	if left := rig.Allocated(filepath.Join(m.SSDDir, "data")); left != 0 {
		t.Errorf("%d bytes are left", left)
	}
}
