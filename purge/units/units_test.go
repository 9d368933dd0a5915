package units

import (
	"testing"
	"time"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "512": 512, "7B": 7, "1k": 1024, "1KiB": 1024, "1kB": 1000, "1KB": 1000, "1.5g": 3 << 29, " 2 Gib ": 2 << 30,
		"0.1GB": 1e8, ".5M": 1 << 19, "3T": 3 << 40, "1pb": 1e15, "9223372036854775807": 1<<63 - 1,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "G", "-1", "1.5", "1,5G", "1e3", "10X", "1 0", "8192P", "NaN"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
	for bytes, want := range map[int64]string{1023: "1023 B", 1536: "1.5 KiB", 1<<20 - 1: "1.0 MiB", -3 << 30: "-3.0 GiB", 1<<63 - 1: "8.0 EiB"} {
		if got := FormatSize(bytes); got != want {
			t.Errorf("%d: got %s", bytes, got)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "30D": 720 * time.Hour, "0.5d": 12 * time.Hour, "1d 12h": 36 * time.Hour, "5 ms": 5 * time.Millisecond,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "d", "60", "-1s", "1d5", "1day", "1h1d", "200000d"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}
