package faults_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
)

func TestATransferThatIsCutAgainAndAgainResumesWhereItBroke(t *testing.T) {
	t.Parallel()
	const piece = 20_011
	s := newSite(t, rig.Options{Config: exactFetches})
	file := s.origin.Put("file.bin", block)
	var mu sync.Mutex
	var asked, want []int64
	s.origin.Inject(func(w http.ResponseWriter, r *http.Request) bool {
		if !isRead(r) {
			return false
		}
		offset, length := firstRange(r)
		mu.Lock()
		asked = append(asked, offset)
		mu.Unlock()
		w.Header().Set("Content-Length", fmt.Sprint(length))
		beginRange(w, file, offset, length)
		_, _ = w.Write(file.Bytes(offset, piece)) // the server hangs up after a short body
		return true
	})
	s.read(file)
	for offset := int64(0); offset < file.Size; offset += piece {
		want = append(want, offset)
	}
	mu.Lock()
	defer mu.Unlock()
	if !slices.Equal(asked, want) {
		t.Errorf("requests began at %v, want %v", asked, want)
	}
}

func TestRetryAfterIsWaitedOut(t *testing.T) {
	each(t, map[string]int{"429": http.StatusTooManyRequests, "503": http.StatusServiceUnavailable}, func(t *testing.T, code int) {
		s := newSite(t, rig.Options{Config: exactFetches})
		file := s.origin.Put("file.bin", block)
		var mu sync.Mutex
		var times []time.Time
		s.origin.Inject(func(w http.ResponseWriter, r *http.Request) bool {
			mu.Lock()
			defer mu.Unlock()
			if !isRead(r) {
				return false
			}
			if times = append(times, time.Now()); len(times) > 2 {
				return false
			}
			w.Header().Set("Retry-After", "1")
			http.Error(w, errorPage, code)
			return true
		})
		s.read(file)
		mu.Lock()
		defer mu.Unlock()
		if len(times) != 3 || times[1].Sub(times[0]) < time.Second || times[2].Sub(times[1]) < time.Second {
			t.Errorf("want three requests, a second apart or more; got them at %v", times)
		}
	})
}

func TestRetriesBackOff(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{Config: exactFetches})
	file := s.origin.Put("file.bin", block)
	var mu sync.Mutex
	var first time.Time
	refusals := 0
	s.origin.Inject(func(w http.ResponseWriter, r *http.Request) bool {
		mu.Lock()
		defer mu.Unlock()
		if isRead(r) && first.IsZero() {
			first = time.Now()
		}
		if !isRead(r) || time.Since(first) > 2*time.Second {
			return false
		}
		refusals++
		http.Error(w, errorPage, http.StatusBadGateway)
		return true
	})
	s.read(file)
	mu.Lock()
	defer mu.Unlock()
	if refusals > 15 {
		t.Errorf("%d attempts in two seconds", refusals)
	}
}
