package rig

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"pfcfs/cache"
	"pfcfs/fs"
)

// Status is what pfcfs status --json prints.
type Status struct {
	cache.Status
	Mountpoint  string    `json:"mountpoint"`
	PID         int       `json:"pid"`
	Goroutines  int       `json:"goroutines"`
	Descriptors int       `json:"descriptors"`
	FUSE        fs.Status `json:"fuse"`
}

// BytesFetched returns the data received from all origins.
func (s Status) BytesFetched() (total int64) {
	for _, origin := range s.Origins {
		total += origin.BytesFetched
	}
	return total
}

// Info is what pfcfs info --json prints.
type Info = cache.FileInfo

// Run runs pfcfs to its end, as the mount's user.
func (m *Mounted) Run(args ...string) Result {
	m.t.Helper()
	return m.user.Run(args...)
}

// MustRun is Run that fails the test unless the command succeeds.
func (m *Mounted) MustRun(args ...string) Result {
	m.t.Helper()
	result := m.Run(args...)
	if result.Code != 0 {
		m.t.Fatalf("pfcfs %s: %v", strings.Join(args, " "), result)
	}
	return result
}

// JSON runs a command with --json and decodes its output into v.
func (m *Mounted) JSON(v any, args ...string) {
	m.t.Helper()
	if !slices.Contains(args, "--json") {
		args = append(slices.Clone(args), "--json")
	}
	result := m.MustRun(args...)
	if err := json.Unmarshal([]byte(result.Stdout), v); err != nil {
		m.t.Fatalf("pfcfs %s: %v\n%v", strings.Join(args, " "), err, result)
	}
}

// Status returns the mount's current figures.
func (m *Mounted) Status() (status Status) {
	m.t.Helper()
	m.JSON(&status, "status", m.Dir)
	return status
}

// Info returns what the cache holds of a file in the mount.
func (m *Mounted) Info(rel string) (info Info) {
	m.t.Helper()
	m.JSON(&info, "info", m.Path(rel))
	return info
}

// NeedPassthrough skips the test where the kernel or the user rules out
// passthrough, and fails it if the mount has none for another reason.
func NeedPassthrough(t testing.TB, m *Mounted) {
	t.Helper()
	if status := m.Status().FUSE; !status.Passthrough {
		if strings.HasPrefix(status.PassthroughReason, "needs ") {
			t.Skip("passthrough " + status.PassthroughReason)
		}
		t.Fatalf("passthrough is off: %s", status.PassthroughReason)
	}
}
