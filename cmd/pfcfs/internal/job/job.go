// Package job runs a command as if the user had started it directly: with the
// same streams, signals, identity and exit status.
package job

import (
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// Relay holds the signals that are meant for a command.
type Relay struct{ signals chan os.Signal }

// CatchSignals stops signals from ending this process, for the rest of its
// life. Those that come before Run are delivered once the command has started.
func CatchSignals() Relay {
	r := Relay{make(chan os.Signal, 16)}
	signal.Notify(r.signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2)
	if !signal.Ignored(syscall.SIGHUP) { // under nohup, the command must ignore it too
		signal.Notify(r.signals, syscall.SIGHUP)
	}
	return r
}

// Run runs cmd and returns its exit status as a shell would give it. The error
// is that of a command that could not be started.
func (r Relay) Run(cmd *exec.Cmd) (int, error) {
	// Capabilities and the parent-death signal both belong to a thread.
	runtime.LockOSThread()
	// What Isolate granted is for mounting, and not for the job.
	if isolated() {
		if err := unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0); err != nil {
			return 0, err
		}
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if errors.Is(cmd.Err, exec.ErrDot) { // the user's own PATH asks for it
		cmd.Err = nil
	}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	done := make(chan struct{})
	defer close(done)
	go func() {
		for {
			select {
			case <-done:
				return
			case sig := <-r.signals:
				if !fromKeyboard(sig) {
					_ = cmd.Process.Signal(sig) // it may just have ended
				}
			}
		}
	}()
	if err := cmd.Wait(); cmd.ProcessState == nil {
		return 0, err
	}
	status := cmd.ProcessState.Sys().(syscall.WaitStatus)
	if status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return status.ExitStatus(), nil
}

// fromKeyboard reports a signal that the terminal has presumably sent to the
// command as well. Many programs take a second Ctrl-C to mean "do not clean up".
func fromKeyboard(sig os.Signal) bool {
	if sig != syscall.SIGINT && sig != syscall.SIGQUIT {
		return false
	}
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer tty.Close()
	foreground, err := unix.IoctlGetUint32(int(tty.Fd()), unix.TIOCGPGRP)
	return err == nil && int(foreground) == syscall.Getpgrp()
}
