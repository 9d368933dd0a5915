package rig

import (
	"fmt"
	"os"
	"os/exec"
	"slices"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// IsMounted reports whether a file system, live or dead, is mounted on dir.
func IsMounted(dir string) bool { return new(User).IsMounted(dir) }

// mountsUnder lists the mounts that a thread sees at or below dir, latest
// first. It touches none of them.
func mountsUnder(thread int, dir string) []*mountinfo.Info {
	table, err := os.Open(fmt.Sprintf("/proc/%d/mountinfo", thread))
	if err != nil {
		return nil
	}
	defer table.Close()
	var filter mountinfo.FilterFunc
	if dir != "/" {
		filter = mountinfo.PrefixFilter(dir)
	}
	mounts, _ := mountinfo.GetMountsFromReader(table, filter)
	slices.Reverse(mounts)
	return mounts
}

// mountAt returns the top mount on dir, or nil.
func (u *User) mountAt(dir string) (found *mountinfo.Info) {
	_ = u.inside(func() error {
		for _, m := range mountsUnder(unix.Gettid(), dir) {
			if m.Mountpoint == dir && found == nil {
				found = m
			}
		}
		return nil
	})
	return found
}

// detach removes a mount, whoever is using it. Forcing aborts a FUSE
// connection, which frees every process that waits on it.
func detach(m *mountinfo.Info) {
	if unix.Unmount(m.Mountpoint, unix.MNT_FORCE|unix.MNT_DETACH) == nil {
		return
	}
	if helpers := fusermounts(); m.FSType == "fuse.pfcfs" && len(helpers) > 0 {
		if abort, err := os.OpenFile(fmt.Sprintf("/sys/fs/fuse/connections/%d/abort", m.Minor), os.O_WRONLY, 0); err == nil {
			_, _ = abort.WriteString("1")
			abort.Close()
		}
		_ = exec.Command(helpers[0], "-u", "-z", m.Mountpoint).Run()
	}
}
