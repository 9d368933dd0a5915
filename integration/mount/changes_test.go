package mount_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"pfcfs/integration/internal/rig"
)

// TestOriginChanges holds a descriptor and a mapping across every kind of
// change, of a file that is fully cached and of one that is barely touched.
func TestOriginChanges(t *testing.T) {
	const size = 2 * mib
	old := rig.Data(1, size)
	replacedBy := func(data []byte) change {
		return change{
			apply: func(t *testing.T, path string) { rig.ReplaceFile(t, path, data) },
			shows: func(t *testing.T, path string) bool {
				got, err := os.ReadFile(path)
				if err == nil && !bytes.Equal(got, old) {
					rig.SameBytes(t, "a new open", got, data)
					return true
				}
				return false
			},
		}
	}
	changes := map[string]change{
		"replaced": replacedBy(rig.Data(2, size)),
		"grown":    replacedBy(append(bytes.Clone(old), rig.Data(3, block)...)),
		"shrunk":   replacedBy(rig.Data(4, block+1)),
		"deleted": {
			apply: func(t *testing.T, path string) { rig.Must(t, os.Remove(path)) },
			shows: func(_ *testing.T, path string) bool {
				_, err := os.Stat(path)
				return errors.Is(err, os.ErrNotExist)
			},
		},
		"directory": {
			apply: func(t *testing.T, path string) {
				rig.Must(t, os.Remove(path))
				rig.WriteFile(t, filepath.Join(path, "inner"), []byte("new"))
			},
			shows: func(_ *testing.T, path string) bool {
				got, _ := os.ReadFile(filepath.Join(path, "inner"))
				return string(got) == "new"
			},
		},
	}
	eachSetup(t, func(t *testing.T, s setup) {
		for name := range changes {
			rig.WriteFile(t, filepath.Join(s.source, "whole", name), old)
			rig.WriteFile(t, filepath.Join(s.source, "part", name), old)
		}
		m := s.mount(t, rig.Options{Args: []string{"--ttl", "100ms"}, Config: `prefetch = "off"`})
		holder := rig.NewReader(t)
		for name := range changes {
			rig.SameBytes(t, name, rig.ReadFile(t, m.Path("whole/"+name)), old)
		}
		for name, change := range changes {
			rig.Eventually(t, name+" is sealed", func() bool { return m.Info("whole/" + name).Sealed })
			for _, held := range []string{"whole", "part"} {
				path := filepath.Join(held, name)
				rig.Must(t, holder.Open(m.Path(path)))
				_, err := holder.MappedAt(0, 1)
				rig.Must(t, err)
				change.apply(t, filepath.Join(s.source, path))
				rig.Eventually(t, path+" shows its new state", func() bool { return change.shows(t, m.Path(path)) })
				keepsItsVersion(t, path, holder, old, held == "whole")
			}
		}
	})
}

type change struct {
	apply func(t *testing.T, path string)
	shows func(t *testing.T, path string) bool
}

// keepsItsVersion allows errors only if the old version was not all cached.
func keepsItsVersion(t *testing.T, path string, holder *rig.Reader, old []byte, cached bool) {
	t.Helper()
	if size, err := holder.Size(); err != nil || size != int64(len(old)) {
		t.Errorf("%s: the open file now has %d bytes (%v)", path, size, err)
	}
	for _, read := range []func(int64, int) ([]byte, error){holder.ReadAt, holder.MappedAt} {
		for offset := 0; offset < len(old); offset += 4 * block {
			got, err := read(int64(offset), block)
			if err == nil {
				rig.SameBytes(t, path+", held open", got, old[offset:][:block])
			} else if cached || !errors.As(err, new(syscall.Errno)) || !bytes.HasPrefix(old[offset:], got) {
				t.Errorf("%s at %d: %d bytes and %v", path, offset, len(got), err)
			}
		}
	}
}

func TestANewFileAppearsAfterTheTTL(t *testing.T) {
	t.Parallel()
	source := rig.TempDir(t)
	m := rig.Mount(t, rig.Options{Origin: source, Args: []string{"--ttl", "200ms"}})
	_, err := os.Stat(m.Path("late"))
	wantError(t, "before", err, os.ErrNotExist)
	rig.WriteFile(t, filepath.Join(source, "late"), []byte("here"))
	rig.Eventually(t, "the miss expires", func() bool {
		got, _ := os.ReadFile(m.Path("late"))
		return string(got) == "here"
	})
}

func TestAChangeFoundByAReadShowsBeforeTheTTL(t *testing.T) {
	eachMode(t, func(t *testing.T, s setup) {
		path, next := filepath.Join(s.source, "file"), rig.Data(2, 2*mib)
		rig.WriteFile(t, path, rig.Data(1, mib))
		m := s.mount(t, rig.Options{Args: []string{"--ttl", "1h"}, Config: `prefetch = "off"`})
		holder := rig.NewReader(t)
		rig.Must(t, holder.Open(m.Path("file")))
		rig.ReplaceFile(t, path, next)
		_, err := holder.ReadAt(0, 1)
		wantError(t, "the old descriptor", err, syscall.ESTALE)
		rig.SameBytes(t, "a new open", rig.ReadFile(t, m.Path("file")), next)
	})
}
