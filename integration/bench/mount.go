package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"

	"pfcfs/integration/internal/servers"
)

const mountDeadline = 30 * time.Second

// mountpoint returns an empty directory. Removing it never descends into it,
// which would delete the origin's files through a writable mount left behind.
func mountpoint(s *scope) string {
	dir, err := os.MkdirTemp("", "pfcfs-bench-")
	s.check(err)
	s.Cleanup(func() {
		if err := os.Remove(dir); err != nil {
			s.Logf("%v", err)
		}
	})
	resolved, err := filepath.EvalSymlinks(dir)
	s.check(err)
	return resolved
}

// isMounted asks the mount table, because a stat would count as a use.
func isMounted(dir string) bool {
	mounts, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(dir))
	return err == nil && len(mounts) > 0
}

// serve starts a file system's daemon and waits until dir is mounted. The
// function returned unmounts and ends it, as the end of s does too.
func serve(s *scope, dir string, cmd *exec.Cmd) (stop func()) {
	log, err := os.Create(filepath.Join(servers.TempDir(s), "output"))
	s.check(err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	// Ctrl-C must reach only this process, which then stops things in order.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	started, exited := make(chan error), make(chan struct{})
	go func() {
		runtime.LockOSThread() // Pdeathsig fires when the starting thread ends
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		if started <- err; err == nil {
			_ = cmd.Wait() // some daemons report a signal as a failure
			close(exited)
		}
	}()
	s.check(<-started)

	stop = sync.OnceFunc(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have exited
		select {
		case <-exited:
		case <-time.After(mountDeadline):
			_ = cmd.Process.Kill()
			s.Logf("%s ignored SIGTERM and was killed", cmd.Path)
		}
		if isMounted(dir) && syscall.Unmount(dir, syscall.MNT_FORCE|syscall.MNT_DETACH) != nil {
			if output, err := exec.Command("fusermount3", "-uz", dir).CombinedOutput(); err != nil {
				s.Logf("unmounting %s: %v: %s", dir, err, output)
			}
		}
		select {
		case <-exited:
		case <-time.After(mountDeadline):
		}
	})
	s.Cleanup(stop)

	for deadline := time.After(mountDeadline); !isMounted(dir); {
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-s.ctx.Done():
			s.check(s.ctx.Err())
		case <-exited:
		case <-deadline:
		}
		output, _ := os.ReadFile(log.Name())
		s.Fatalf("%s did not mount: %s", filepath.Base(cmd.Path), output)
	}
	// A daemon appears in the mount table a moment before it answers.
	var stat syscall.Statfs_t
	_ = syscall.Statfs(dir, &stat)
	return stop
}
