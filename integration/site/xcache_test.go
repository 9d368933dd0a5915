package site

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
	"pfcfs/integration/internal/slowlink"
)

func TestMain(m *testing.M) { rig.Main(m) }

func TestMountsShareAnXCache(t *testing.T) {
	t.Parallel()
	dir, data := servers.TempDir(t), rig.Data(1, 6<<20+17)
	rig.WriteFile(t, filepath.Join(dir, "store/events.root"), data)
	wan, err := slowlink.Start(servers.XRootD(t, dir, servers.XRootDOptions{}).Addr, slowlink.Options{RoundTrip: time.Millisecond})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(wan.Close)
	xcache := servers.XCache(t, wan.Addr, servers.XCacheOptions{})

	// With no TTL, every open sees the times of XCache's copy as they move.
	var mounts []*rig.Mounted
	for range 3 {
		mounts = append(mounts, rig.Mount(t, rig.Options{Origin: xcache.URL + "//store", Args: []string{"--ttl", "0s"}}))
	}
	var readers sync.WaitGroup
	for i, m := range mounts {
		readers.Go(func() {
			if got, err := os.ReadFile(m.Path("events.root")); err != nil || !bytes.Equal(got, data) {
				t.Errorf("mount %d: %d bytes, or wrong ones: %v", i, len(got), err)
			}
		})
	}
	readers.Wait()
	if sent := wan.Bytes(); sent < int64(len(data)) || sent >= 2*int64(len(data)) {
		t.Errorf("the origin sent %d bytes for three readers of %d", sent, len(data))
	}

	for i, m := range mounts {
		rig.Eventually(t, "the file is cached", func() bool { return m.Info("events.root").Complete })
		before := m.Status().BytesFetched()
		rig.SameBytes(t, fmt.Sprint("mount ", i), rig.ReadFile(t, m.Path("events.root")), data)
		if again := m.Status().BytesFetched() - before; again != 0 {
			t.Errorf("mount %d fetched %d bytes again", i, again)
		}
	}
	xcache.Stop()
	rig.SameBytes(t, "with XCache down", rig.ReadFile(t, mounts[0].Path("events.root")), data)
}
