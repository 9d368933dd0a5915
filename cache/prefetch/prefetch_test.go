package prefetch

import (
	"strings"
	"testing"
)

func TestParseMode(t *testing.T) {
	for text, want := range map[string]Mode{"": Auto, "auto": Auto, "OFF": Off, " Whole ": Whole} {
		if got, err := ParseMode(text); got != want || err != nil {
			t.Errorf("ParseMode(%q) = %q, %v", text, got, err)
		}
	}
	if _, err := ParseMode("all"); err == nil || !strings.Contains(err.Error(), `"all"`) {
		t.Errorf(`ParseMode("all"): %v`, err)
	}
}
