package faults_test

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"syscall"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/synthetic"
)

func (s *site) injectListing(dir string, links func(yield func(string) bool)) {
	s.origin.Inject(func(w http.ResponseWriter, r *http.Request) bool {
		listed := r.Method == http.MethodGet && r.URL.Path == dir
		if listed {
			synthetic.Index(w, links)
		}
		return listed
	})
}

func TestNamesThatAreNotChildrenAreLeftOut(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{})
	s.origin.Put("dir/good.bin", 1)
	s.origin.Put("outside.bin", 1)
	s.injectListing("/dir/", slices.Values([]string{
		"..", "../", "./", "../outside.bin", "/outside.bin", "%2e%2e", "%2e%2e/", "..%2foutside.bin",
		"a/b.bin", "a%2fb.bin", "nul%00.bin", "", "good.bin", "good.bin",
	}))
	s.wantListing("dir", "good.bin")
}

func TestAnEndlessListingFailsAndIsNotKept(t *testing.T) {
	each(t, map[string]func(yield func(string) bool){
		"of names": func(yield func(string) bool) {
			for i := 0; yield(fmt.Sprintf("%0250d", i)); i++ {
				time.Sleep(25 * time.Millisecond) // dripping spares the test millions of entries
			}
		},
		"of other links": func(yield func(string) bool) {
			for yield("../elsewhere") {
			}
		},
	}, func(t *testing.T, links func(yield func(string) bool)) {
		s := newSite(t, rig.Options{Config: "timeout = \"3s\"\n"})
		s.origin.Put("dir/good.bin", 1)
		s.injectListing("/dir/", links)
		if names, err := listing(s.Path("dir")); !errors.Is(err, syscall.EIO) || len(names) > 0 {
			t.Fatalf("got %d names and %v, want EIO", len(names), err)
		}
		s.origin.Inject(nil)
		rig.Eventually(t, "the directory lists", func() bool {
			_, err := listing(s.Path("dir"))
			return err == nil
		})
		s.wantListing("dir", "good.bin")
	})
}
