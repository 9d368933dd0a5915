package daemon

import (
	"errors"
	"runtime"
	"runtime/metrics"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

func TestConsoleKeepsNamesAsText(t *testing.T) {
	const name = "a\x1b[2J\u009b\nb"
	var out strings.Builder
	log := zerolog.New(console(&out, false))
	log.Warn().Str("path", name).Strs("paths", []string{name}).Err(errors.New(name)).Msg(name)
	if line := strings.TrimSuffix(out.String(), "\n"); strings.ContainsAny(line, "\x1b\u009b\n") || strings.Count(line, "[2J") != 4 {
		t.Errorf("got %q", line)
	}
}

func TestCollectorFollowsTheHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	PaceCollector()
	awaitHeadroom := func(least, most uint64) {
		t.Helper()
		samples := []metrics.Sample{{Name: "/gc/heap/goal:bytes"}, {Name: "/gc/heap/live:bytes"}}
		for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(time.Millisecond) {
			runtime.GC()
			metrics.Read(samples)
			headroom := samples[0].Value.Uint64() - samples[1].Value.Uint64()
			if least <= headroom && headroom <= most {
				return
			}
			if time.Now().After(deadline) {
				t.Fatalf("the heap may grow by %d MiB, want %d to %d", headroom>>20, least>>20, most>>20)
			}
		}
	}
	awaitHeadroom(24<<20, 40<<20)
	large := make([]byte, 200<<20)
	awaitHeadroom(60<<20, 80<<20)
	runtime.KeepAlive(large)
	awaitHeadroom(24<<20, 40<<20)
}
