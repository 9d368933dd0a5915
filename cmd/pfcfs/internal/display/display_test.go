package display

import "testing"

func TestTextLeavesNothingForATerminalToActOn(t *testing.T) {
	for name, want := range map[string]string{
		`/a b/"é"\日本`:       `/a b/"é"\日本`,
		"\x1b[2J\a\r\n\t":   `\x1b[2J\a\r\n\t`,
		"\u009b1m\u202eabc": `\u009b1m\u202eabc`,
		"caf\xe9\xff":       `caf\xe9\xff`,
	} {
		if got := Text(name); got != want {
			t.Errorf("Text(%q) = %q, want %q", name, got, want)
		}
	}
}
