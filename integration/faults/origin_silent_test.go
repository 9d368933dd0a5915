package faults_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/synthetic"
)

// silence makes the origin accept requests and answer none until release is
// called. It counts the reads that it has left waiting.
func (s *site) silence() (reads *atomic.Int64, release func()) {
	reads, released := new(atomic.Int64), make(chan struct{})
	s.origin.Inject(func(_ http.ResponseWriter, r *http.Request) bool {
		if isRead(r) {
			reads.Add(1)
		}
		select {
		case <-released:
		case <-r.Context().Done():
		}
		return false
	})
	return reads, func() { close(released) }
}

// The misses cannot end before the origin is released, so whatever returns
// earlier has not waited for them.
func TestASilentOriginHoldsUpNothingThatIsCached(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Config: exactFetches + "timeout = \"1h\"\nttl = \"0s\"\nmemory = \"2MiB\"\npassthrough = false\n"})
	cached := s.cache("dir/cached.bin", 4*mib)
	s.wantListing("dir", "cached.bin")
	var cold []synthetic.File
	var readers []*rig.Reader
	for i := range 8 {
		cold, readers = append(cold, s.origin.Put(fmt.Sprintf("cold%d.bin", i), 2*mib)), append(readers, rig.NewReader(t))
		rig.Must(t, readers[i].Open(s.Path(cold[i].Name)))
	}
	reads, release := s.silence()
	var misses []func() ([]byte, error)
	for _, reader := range readers {
		misses = append(misses, reader.Go(func() ([]byte, error) { return reader.ReadAt(0, 2*mib) }))
	}
	rig.Eventually(t, "the misses hold half of the memory or more", func() bool {
		memory := s.Status().Memory
		return reads.Load() > 0 && memory.Used >= memory.Limit/2
	})

	other := rig.NewReader(t)
	data, err := other.Go(func() ([]byte, error) { return other.ReadFile(s.Path(cached.Name)) })()
	rig.Must(t, err)
	rig.SameBytes(t, cached.Name, data, cached.Bytes(0, cached.Size))
	for _, program := range []string{"df", "ls"} {
		if result := rig.Exec(t, program, s.Path("dir")); result.Code != 0 {
			t.Errorf("%s: %v", program, result)
		}
	}

	release()
	for i, miss := range misses {
		data, err := miss()
		rig.Must(t, err)
		rig.SameBytes(t, cold[i].Name, data, cold[i].Bytes(0, cold[i].Size))
	}
}

func TestMissesFailAfterTheTimeoutAndRecover(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	s := newSite(t, rig.Options{Args: []string{"--timeout", timeout.String()}, Config: exactFetches})
	file, unseen := s.origin.Put("file.bin", mib), s.origin.Put("unseen.bin", 1)
	reader := rig.NewReader(t)
	rig.Eventually(t, "the file opens", func() bool { return reader.Open(s.Path(file.Name)) == nil })
	_, release := s.silence()
	began := time.Now()
	_, err := reader.Go(func() ([]byte, error) { return reader.ReadAt(0, block) })()
	if waited := time.Since(began); !errors.Is(err, syscall.EIO) || waited < timeout {
		t.Errorf("got %v after %v, want EIO after %v or more", err, waited, timeout)
	}
	if _, err := os.Stat(s.Path(unseen.Name)); !errors.Is(err, syscall.EIO) {
		t.Errorf("a new name gives %v, want EIO", err)
	}
	release()
	s.readOnceRecovered(file)
	s.readOnceRecovered(unseen)
}
