package top

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"pfcfs/cmd/pfcfs/internal/display"
)

const (
	// The alternate screen, with no cursor, and long lines cut instead of wrapped.
	enter = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leave = "\x1b[?7h\x1b[?25h\x1b[?1049l"

	home, clearLine, clearBelow = "\x1b[H", "\x1b[2K", "\x1b[J"
	interrupt, endOfFile        = 3, 4
)

// Screen is a terminal on which each frame replaces the last.
type Screen struct {
	out, keys *os.File
	cooked    *term.State // nil unless keys is a terminal
}

// OpenScreen takes out over, or returns nil if it cannot be redrawn. It calls
// quit when q or Ctrl-C is pressed.
func OpenScreen(out, keys *os.File, quit func()) *Screen {
	if !term.IsTerminal(int(out.Fd())) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	s := &Screen{out: out, keys: keys}
	if cooked, err := term.MakeRaw(int(keys.Fd())); err == nil {
		s.cooked = cooked
		go func() {
			defer quit()
			for key := make([]byte, 1); key[0] != 'q' && key[0] != interrupt && key[0] != endOfFile; {
				if _, err := keys.Read(key); err != nil {
					return
				}
			}
		}()
	}
	fmt.Fprint(out, enter+home+clearBelow+"measuring; q quits")
	return s
}

// Draw shows a frame.
func (s *Screen) Draw(frame Frame) error {
	_, height, _ := term.GetSize(int(s.out.Fd())) // unknown is 0, and no limit
	var text strings.Builder
	table := display.NewTable(&text)
	frame.Print(table, height)
	_ = table.Flush() // to memory
	lines := strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
	if height > 0 {
		lines = lines[:min(len(lines), height)]
	}
	_, err := fmt.Fprint(s.out, home+clearLine+strings.Join(lines, "\r\n"+clearLine)+clearBelow)
	return err
}

// Close gives the terminal back as it was.
func (s *Screen) Close() {
	fmt.Fprint(s.out, leave)
	if s.cooked != nil {
		_ = term.Restore(int(s.keys.Fd()), s.cooked)
	}
}
