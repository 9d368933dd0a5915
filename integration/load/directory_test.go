package load_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/synthetic"
)

func TestADirectoryOfAMillionEntries(t *testing.T) {
	t.Parallel()
	const entries = 1_000_000
	name := func(i int) string { return fmt.Sprintf("events_%07d.root", i) }
	m, origin := mount(t, rig.Options{Config: "ttl = \"1h\"\n"})
	last := origin.Put("large/"+name(entries-1), 1000)
	origin.Inject(func(w http.ResponseWriter, r *http.Request) bool {
		listed := r.Method == http.MethodGet && r.URL.Path == "/large/"
		if listed {
			synthetic.Index(w, func(yield func(string) bool) {
				// The step is prime to the count, so each comes once, out of order.
				for i := 0; i < entries && yield(name(i*7919%entries)); i++ {
				}
			})
		}
		return listed
	})
	idle := m.Status()

	dir, err := os.Open(m.Path("large"))
	rig.Must(t, err)
	defer dir.Close()
	seen := 0
	for !errors.Is(err, io.EOF) {
		var names []string
		if names, err = dir.Readdirnames(10_000); !errors.Is(err, io.EOF) {
			rig.Must(t, err)
		}
		for _, got := range names {
			if got != name(seen) {
				t.Fatalf("entry %d is %q", seen, got)
			}
			seen++
		}
	}
	if seen != entries {
		t.Fatalf("%d entries were listed", seen)
	}
	rig.Must(t, last.CheckPath(m.Path(last.Name)))
	wantBaseline(t, m, origin, idle)
	wantPeakBelow(t, m, 2*overheadMiB)
}
