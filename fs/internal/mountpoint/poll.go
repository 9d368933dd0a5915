package mountpoint

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// pollerName, as the first of two arguments, makes this program poll the second and exit.
const pollerName = "pfcfs-poll"

func init() {
	if len(os.Args) != 2 || os.Args[0] != pollerName {
		return
	}
	fd, err := unix.Open(os.Args[1], unix.O_RDONLY, 0)
	if err == nil {
		_, err = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
	}
	if err != nil {
		fmt.Fprint(os.Stderr, err)
		unix.Exit(1)
	}
	unix.Exit(0)
}

// DisablePoll provokes the one POLL request that the kernel makes before it
// learns that there is no such operation. os.Open would otherwise provoke it
// from inside the runtime, where this process could not answer.
//
// It takes a child process. A thread of ours that was waiting for an answer
// when we were killed would keep the connection open, and so wait for ever.
func (m *Mount) DisablePoll() error {
	// go-fuse serves this name for the purpose.
	cmd := exec.Command("/proc/self/exe", filepath.Join(m.Dir, ".go-fuse-epoll-hack"))
	cmd.Args[0] = pollerName
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("polling %q: %w: %s", m.Dir, err, output)
	}
	return nil
}
