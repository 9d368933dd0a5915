package mount_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"pfcfs/fs"
	"pfcfs/integration/internal/rig"
)

func TestABusyMountLeavesOnlyLazily(t *testing.T) {
	t.Parallel()
	source, data := rig.TempDir(t), rig.Data(1, 4*mib)
	rig.WriteFile(t, filepath.Join(source, "file"), data)
	m := rig.Mount(t, rig.Options{Origin: source})
	holder := rig.NewReader(t)
	rig.Must(t, holder.Open(m.Path("file")))
	wantError(t, "a busy mount", fs.Unmount(m.Dir, false), syscall.EBUSY)

	rig.Must(t, fs.Unmount(m.Dir, true))
	if rig.IsMounted(m.Dir) {
		t.Fatal("still mounted")
	}
	got, err := holder.ReadAt(0, len(data))
	rig.Must(t, err)
	rig.SameBytes(t, "the open file", got, data)
	rig.Must(t, holder.Close())
	if result := m.Daemon().Wait(); result.Code != 0 {
		t.Error(result)
	}
	if err := fs.Unmount(m.Dir, false); err == nil || !strings.Contains(err.Error(), "not a pfcfs mountpoint") {
		t.Errorf("unmounting a plain directory: %v", err)
	}
}

func TestTheDaemonEndsThoughAContainerCopiedItsMount(t *testing.T) {
	t.Parallel()
	// The user's namespace has no other test's mounts for the copy to keep alive.
	user := rig.OrdinaryUser(t, rig.Machine{})
	if result := user.Exec("unshare", "--user", "--map-root-user", "--mount", "true"); result.Code != 0 {
		t.Skipf("no user namespaces for ordinary users: %s", result.Stderr)
	}
	m := rig.Mount(t, rig.Options{Origin: rig.TempDir(t), User: user})
	container := user.Start(user.Command("unshare", "--user", "--map-root-user", "--mount", "sh", "-c", "echo up; exec sleep 600"))
	rig.Eventually(t, "the container starts", func() bool { return container.Stdout() != "" })
	m.MustRun("umount", m.Dir)
	if result := m.Daemon().Wait(); result.Code != 0 {
		t.Error(result)
	}
}

// noChildHoldsTheDevice checks what lets a killed daemon's readers go free.
func noChildHoldsTheDevice(t *testing.T, m *rig.Mounted) {
	t.Helper()
	m.Status() // with fusermount, the mount is listed before the daemon has its descriptor
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.PID()))
	rig.Must(t, err)
	found := false
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); target == "/dev/fuse" {
			var position, flags int
			_, err := fmt.Sscanf(string(rig.ReadFile(t, strings.Replace(descriptor, "/fd/", "/fdinfo/", 1))), "pos: %d\nflags: %o", &position, &flags)
			rig.Must(t, err)
			if found = true; flags&syscall.O_CLOEXEC == 0 {
				t.Errorf("%s would pass to a child", descriptor)
			}
		}
	}
	if !found {
		t.Error("the daemon does not hold /dev/fuse")
	}
}

func TestTheDeviceDoesNotPassToChildren(t *testing.T) {
	t.Parallel()
	noChildHoldsTheDevice(t, rig.Mount(t, rig.Options{Origin: rig.TempDir(t)}))
}
