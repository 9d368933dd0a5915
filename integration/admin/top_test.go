package admin

import (
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"pfcfs/integration/internal/rig"
	"pfcfs/monitor"
)

func TestTopsRatesAddUpToWhatWasRead(t *testing.T) {
	m := rig.Mount(t, rig.Options{Origin: newOrigin(t, "dir/a")})
	user := rig.Self(t)
	top := user.Start(user.Command(rig.Binary(t), "top", "--json", "--interval=100ms", "--count=0", m.Dir))
	rig.Eventually(t, "a first frame", func() bool { return strings.Contains(top.Stdout(), "\n") })
	rig.ReadFile(t, m.Path("dir/a"))

	type frame struct {
		Seconds float64
		Tiers   []struct {
			Rate float64 `json:"write_rate"`
		}
		Origins []struct {
			Rate float64 `json:"fetch_rate"`
		}
		Busiest monitor.Busiest
	}
	rig.Eventually(t, "the frames to hold the file", func() bool {
		var fetched, written float64
		var last frame
		for line := range strings.Lines(top.Stdout()) {
			if !strings.HasSuffix(line, "\n") {
				break
			}
			last = decode[frame](t, line)
			written += last.Tiers[0].Rate * last.Seconds
			for _, origin := range last.Origins {
				fetched += origin.Rate * last.Seconds
			}
		}
		return math.Round(fetched) == fileSize && math.Round(written) == fileSize &&
			len(last.Busiest.Files) == 1 && last.Busiest.Files[0].Path == "/dir/a"
	})
	top.Signal(syscall.SIGTERM)
	exits(t, top.Wait(), 0)
}

func TestTopWithoutATerminalPrintsOneFrame(t *testing.T) {
	m := rig.Mount(t, rig.Options{Origin: newOrigin(t, "dir/\x1b[31mred")})
	rig.ReadFile(t, m.Path("dir/\x1b[31mred"))
	out := m.MustRun("top", "--interval=100ms", m.Dir).Stdout
	contains(t, out, `/dir/\x1b[31mred`, "ssd", "hit rate")
	if strings.Count(out, "TIER") != 1 || strings.Contains(out, "\x1b") {
		t.Errorf("got %q", out)
	}
	exits(t, m.Run("top", "--interval=0s", m.Dir), 2)
}

func TestTopGivesTheTerminalBack(t *testing.T) {
	m := rig.Mount(t, rig.Options{Origin: newOrigin(t, "a")})
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skipf("no pseudo-terminals: %v", err)
	}
	defer master.Close()
	rig.Must(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	rig.Must(t, err)
	terminal, err := os.OpenFile(fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|unix.O_NOCTTY, 0)
	rig.Must(t, err)
	defer terminal.Close()
	var shown transcript
	go func() { _, _ = io.Copy(&shown, master) }()
	echoes := func() bool {
		modes, err := unix.IoctlGetTermios(int(terminal.Fd()), unix.TCGETS)
		rig.Must(t, err)
		return modes.Lflag&unix.ECHO != 0
	}

	user := rig.Self(t)
	cmd := user.Command(rig.Binary(t), "top", "--interval=100ms", m.Dir)
	cmd.Stdin, cmd.Stdout = terminal, terminal
	top := user.Start(cmd)
	rig.Eventually(t, "two frames", func() bool { return strings.Count(shown.String(), "TIER") >= 2 })
	if echoes() {
		t.Error("keys are echoed over the frame")
	}
	_, err = master.WriteString("q")
	rig.Must(t, err)
	exits(t, top.Wait(), 0)
	rig.Eventually(t, "the usual screen", func() bool { return strings.HasSuffix(shown.String(), "\x1b[?1049l") })
	if !echoes() {
		t.Error("the terminal was left raw")
	}
}

type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}
