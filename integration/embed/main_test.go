package main

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"pfcfs/cache"
	"pfcfs/cache/origin/dial"
	"pfcfs/fs"
	"pfcfs/integration/internal/rig"
	"pfcfs/monitor"
)

// selfVariable makes the test binary an embedder that reads its own mount.
const selfVariable = "PFCFS_TEST_EMBEDDER"

func TestMain(m *testing.M) {
	if os.Getenv(selfVariable) != "" {
		readOwnMount(os.Args[1], os.Args[2], os.Args[3])
		return
	}
	rig.Main(m)
}

func TestTheExampleServesPurgesAndUnmounts(t *testing.T) {
	rig.NeedFUSE(t)
	const capacity, size = 4 << 20, 512 << 10
	user := rig.Self(t)
	source, cacheDir, dir := user.Mkdir("origin"), user.Mkdir("cache"), user.Mkdir("mnt")
	for i := range 3 * capacity / size {
		rig.WriteFile(t, filepath.Join(source, fmt.Sprint(i)), rig.Data(i, size))
	}
	example := user.Start(user.Command(rig.Build(t, "pfcfs/integration/embed"), "-size", fmt.Sprint(capacity), source, cacheDir, dir))
	rig.Eventually(t, "the mount appears", func() bool { return rig.IsMounted(dir) || example.Exited() })
	if example.Exited() {
		t.Fatal(example.Wait())
	}

	// An open file is not purged, so its data can be found first.
	reader := rig.NewReader(t)
	if err := reader.Open(filepath.Join(dir, "0")); err != nil {
		t.Fatal(err)
	}
	if _, err := reader.ReadAt(0, size); err != nil {
		t.Fatal(err)
	}
	var first string
	rig.Eventually(t, "the first file is stored", func() bool {
		for first = range rig.Allocations(filepath.Join(cacheDir, "data")) {
			return true
		}
		return false
	})
	for i := 1; i < 3*capacity/size; i++ {
		got, err := reader.ReadFile(filepath.Join(dir, fmt.Sprint(i)))
		if err != nil {
			t.Fatal(err)
		}
		rig.SameBytes(t, fmt.Sprint("file ", i), got, rig.Data(i, size))
	}
	rig.Eventually(t, "the oldest file is purged", func() bool {
		_, err := os.Stat(first)
		return os.IsNotExist(err)
	})

	example.Signal(syscall.SIGTERM)
	if result := example.Wait(); result.Code != 0 || rig.IsMounted(dir) {
		t.Errorf("after SIGTERM: mounted %v, %v", rig.IsMounted(dir), result)
	}
}

// os.Open registers a file with epoll from inside the runtime. If the kernel
// then asked the file system about it, one processor could never answer.
func TestAnEmbedderReadsItsOwnMountOnOneProcessor(t *testing.T) {
	rig.NeedFUSE(t)
	user := rig.Self(t)
	source, dir := user.Mkdir("origin"), user.Mkdir("mnt")
	rig.WriteFile(t, filepath.Join(source, "file"), []byte("my own"))
	cmd := user.Command(must(os.Executable()), source, user.Mkdir("cache"), dir)
	cmd.Env = append(cmd.Env, selfVariable+"=1", "GOMAXPROCS=1")
	if result := user.Start(cmd).Wait(); result.Code != 0 || result.Stdout != "my own" || rig.IsMounted(dir) {
		t.Errorf("mounted %v, %v", rig.IsMounted(dir), result)
	}
}

func readOwnMount(sourceDir, cacheDir, dir string) {
	source := must(dial.Open(dial.Options{Sources: []dial.Source{{Path: "/", URLs: []string{sourceDir}}}}))
	events := must(monitor.New(monitor.Options{}))
	blocks := must(cache.Open(cache.Options{Origin: source, Monitor: events, Disks: []cache.Disk{{Tier: monitor.SSD, Dir: cacheDir, Size: 8 << 20}}}))
	defer blocks.Close()
	server := must(fs.Mount(dir, fs.Options{Cache: blocks, Monitor: events}))
	must(os.Stdout.Write(must(os.ReadFile(filepath.Join(dir, "file")))))
	must(0, server.Unmount())
}
