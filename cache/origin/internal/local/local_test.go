package local

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfcfs/cache/origin"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLinksAndModesAreKeptAndNothingEscapes(t *testing.T) {
	outside := t.TempDir()
	root := filepath.Join(outside, "root")
	must(t, errors.Join(
		os.Mkdir(root, 0o755), os.WriteFile(outside+"/secret", []byte("secret"), 0o644),
		os.WriteFile(root+"/tool", nil, 0o600), os.Chmod(root+"/tool", 0o751|fs.ModeSetuid),
		os.Symlink("..", root+"/up"), os.Symlink(outside+"/secret", root+"/link"), unix.Mkfifo(root+"/pipe", 0o644)))
	o := New(root)
	listed := map[string]origin.Info{}
	must(t, o.List(t.Context(), "/", func(e origin.Entry) error { listed[e.Name] = e.Info; return nil }))
	if len(listed) != 3 || listed["tool"].Mode != 0o751 || listed["up"].Target != ".." || listed["link"].Mode.Type() != fs.ModeSymlink {
		t.Errorf("listed %+v", listed)
	}
	if info, err := o.Stat(t.Context(), "/link"); err != nil || info != listed["link"] {
		t.Errorf("Stat = %+v, %v; want the link as listed", info, err)
	}
	for _, path := range []string{"/up/secret", "/../secret", "/pipe"} {
		if _, err := o.Stat(t.Context(), path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("Stat(%q) = %v", path, err)
		}
	}
	secret, err := New(outside).Stat(t.Context(), "/secret")
	must(t, err)
	for _, path := range []string{"/link", "/up/secret"} {
		if _, err := o.Read(t.Context(), path, secret.Version, []origin.Range{{Length: 6}}); err == nil {
			t.Errorf("%s can be read", path)
		}
	}
}

func TestARewriteInMidReadIsCaughtThoughItsTimeIsRestored(t *testing.T) {
	root, size := t.TempDir(), 3*len(chunk{})
	write := func(b byte) {
		must(t, os.WriteFile(root+"/file", bytes.Repeat([]byte{b}, size), 0o644))
		must(t, os.Chtimes(root+"/file", time.Unix(1e9, 0), time.Unix(1e9, 0)))
	}
	o := New(root)
	version := func() origin.Version {
		info, err := o.Stat(t.Context(), "/file")
		must(t, err)
		return info.Version
	}
	write('a')
	old := version()
	body, err := o.Read(t.Context(), "/file", old, []origin.Range{{Length: old.Size}})
	must(t, err)
	defer body.Close()
	_, err = body.Read(make([]byte, 1))
	must(t, err)
	// The kernel's clock for files may tick only every few milliseconds.
	for deadline := time.Now().Add(30 * time.Second); version() == old && time.Now().Before(deadline); {
		write('b')
	}
	if rest, err := io.ReadAll(body); !errors.Is(err, origin.ErrChanged) || bytes.ContainsRune(rest, 'b') {
		t.Errorf("read %d more bytes and %v, want only old bytes and ErrChanged", len(rest), err)
	}
}

func TestAVanishedRootIsAnOutage(t *testing.T) {
	root := filepath.Join(t.TempDir(), "root")
	o := New(root)
	expectOutage := func() {
		t.Helper()
		if _, err := o.Stat(t.Context(), "/file"); !errors.Is(err, origin.ErrUnavailable) || errors.Is(err, fs.ErrNotExist) {
			t.Errorf("got %v, want only ErrUnavailable", err)
		}
	}
	expectOutage()
	// An empty directory on another device is what an unmount leaves behind.
	must(t, os.Mkdir(root, 0o755))
	o.device.Store(1 << 60)
	expectOutage()
	must(t, os.WriteFile(root+"/file", nil, 0o644))
	_, err := o.Stat(t.Context(), "/file")
	must(t, err)
}

func TestAHungCallReleasesItsCallerAndThenItsResult(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	hung, discarded := make(chan struct{}), make(chan int)
	_, err := detach(ctx, New("/"), func() (int, error) { cancel(); <-hung; return 7, nil }, func(n int) { discarded <- n })
	close(hung)
	if n := <-discarded; !errors.Is(err, context.Canceled) || n != 7 {
		t.Errorf("got %v and discarded %d", err, n)
	}
}
