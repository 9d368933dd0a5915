package textfile

import (
	"strings"
	"testing"
)

func TestEveryWayOfSavingGivesTheSameText(t *testing.T) {
	for _, saved := range []string{
		"aé\n", "aé\r\n", "aé\r", "\xef\xbb\xbfaé\r\n", "aé\n\x1a",
		"\xff\xfea\x00\xe9\x00\r\x00\n\x00", "\xfe\xff\x00a\x00\xe9\x00\n", "a\x00\xe9\x00\n\x00", "\x00a\x00\xe9\x00\n",
		"\xff\xfe\x00\x00a\x00\x00\x00\xe9\x00\x00\x00\n\x00\x00\x00",
	} {
		if got, err := ReadFrom("f", strings.NewReader(saved), 100); string(got) != "aé\n" || err != nil {
			t.Errorf("%q: got %q, %v", saved, got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for saved, want := range map[string]string{"abc\nd\x00": "f:2: a NUL byte", "123456789": "f is larger than the limit of 8 B"} {
		if _, err := ReadFrom("f", strings.NewReader(saved), 8); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", saved, err)
		}
	}
}
