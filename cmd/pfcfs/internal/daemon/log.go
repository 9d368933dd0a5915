package daemon

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/unit"
	"github.com/rs/zerolog"
	"golang.org/x/term"

	"pfcfs/cmd/pfcfs/internal/display"
)

// maxLogSize is the size past which a log is set aside when a daemon starts.
const maxLogSize = 16 << 20

func newLogger(out io.Writer) zerolog.Logger { return zerolog.New(out).With().Timestamp().Logger() }

// logWriter writes for a person on a terminal, and JSON lines elsewhere.
func logWriter(out *os.File) io.Writer {
	if term.IsTerminal(int(out.Fd())) {
		return console(out, os.Getenv("NO_COLOR") == "")
	}
	return out
}

// heldLog keeps lines back until it is released.
type heldLog struct {
	out io.Writer

	mu    sync.Mutex
	open  bool
	lines []string
}

func (h *heldLog) Write(line []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open {
		return h.out.Write(line)
	}
	h.lines = append(h.lines, string(line))
	return len(line), nil
}

func (h *heldLog) release() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, line := range h.lines {
		_, _ = h.out.Write([]byte(line))
	}
	h.open, h.lines = true, nil
}

// console keeps control characters as text. zerolog quotes the fields itself,
// but not the message or the items of a list.
func console(out io.Writer, colour bool) zerolog.ConsoleWriter {
	plain := func(value any) string {
		switch value := value.(type) {
		case nil:
			return ""
		case []byte:
			return display.Text(string(value))
		}
		return display.Text(fmt.Sprint(value))
	}
	return zerolog.ConsoleWriter{
		Out: out, NoColor: !colour, TimeFormat: time.TimeOnly,
		FormatMessage: plain, FormatFieldValue: plain,
	}
}

// OpenLog opens the log of a daemon in the background. Without a name it is
// named after the mountpoint, in the first usual place that can be written.
func OpenLog(name, mountpoint string) (*os.File, error) {
	if name != "" {
		return appendTo(name)
	}
	base := unit.UnitNamePathEscape(mountpoint)
	base = strings.ReplaceAll(base[max(0, len(base)-200):], `\x2d`, "-") + ".log"
	if dir := logHome(); dir != "" && os.MkdirAll(dir, 0o700) == nil {
		if file, err := appendTo(filepath.Join(dir, base)); err == nil {
			return file, nil
		}
	}
	dir, err := privateTempDir()
	if err != nil {
		return nil, fmt.Errorf("no place for the log; give one with --log-file: %w", err)
	}
	return appendTo(filepath.Join(dir, base))
}

func logHome() string {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "pfcfs")
	}
	if os.Geteuid() == 0 {
		return "/var/log/pfcfs"
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local/state/pfcfs")
	}
	return ""
}

func appendTo(name string) (*os.File, error) {
	if info, err := os.Lstat(name); err == nil && info.Mode().IsRegular() && info.Size() > maxLogSize {
		_ = os.Rename(name, name+".1") // failing that, the log grows on
	}
	return os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// fileName names the regular file that the log goes to, if it is one.
func fileName(log *os.File) string {
	if info, err := log.Stat(); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	name, _ := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", log.Fd()))
	return name
}
