package load_test

import (
	"fmt"
	"testing"

	"pfcfs/integration/internal/rig"
)

func TestAHundredThousandOpensLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	const opens, workers = 100_000, 16
	m, origin := mount(t, rig.Options{Config: "ttl = \"1h\"\n"})
	files := putFiles(origin, 200, 1000)
	idle := m.Status()
	together(t, workers, func(worker int) error {
		for i := worker; i < opens; i += workers {
			file := files[i/3%len(files)]
			if err := file.CheckPath(m.Path(file.Name)); err != nil {
				return fmt.Errorf("open %d: %w", i, err)
			}
		}
		return nil
	})
	wantBaseline(t, m, origin, idle)
	if fuse := m.Status().FUSE; fuse.PassthroughOpens+fuse.PageCacheOpens+fuse.DaemonOpens != opens {
		t.Errorf("the opens were counted as %+v", fuse)
	}
	wantPeakBelow(t, m, overheadMiB)
}
