package load_test

import (
	"math/rand/v2"
	"testing"

	"pfcfs/integration/internal/rig"
)

func TestAThousandOpenFilesWithSixtyFourReaders(t *testing.T) {
	t.Parallel()
	m, origin := mount(t, rig.Options{Args: []string{"--memory", "16MiB"}})
	files := putFiles(origin, 1000, block+1000)
	idle := m.Status()
	open, closeAll := openAll(t, m, files)
	together(t, 64, func(worker int) error {
		random := rand.New(rand.NewPCG(uint64(worker), 0))
		for range 60 {
			i := random.IntN(len(files))
			if err := files[i].Check(open[i], random.Int64N(files[i].Size), 32<<10); err != nil {
				return err
			}
		}
		return nil
	})
	if status := m.Status(); status.OpenFiles != int64(len(files)) {
		t.Errorf("%d files count as open", status.OpenFiles)
	}
	closeAll()
	wantBaseline(t, m, origin, idle)
	wantPeakBelow(t, m, 16+overheadMiB)
}
