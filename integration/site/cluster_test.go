package site

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

var created = time.Date(2024, 5, 6, 7, 8, 9, 0, time.UTC)

func place(t *testing.T, dir, name string, data []byte, modified time.Time) {
	t.Helper()
	rig.WriteFile(t, filepath.Join(dir, name), data)
	rig.Must(t, os.Chtimes(filepath.Join(dir, name), modified, modified))
}

func names(t *testing.T, dir string) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	rig.Must(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func TestListingsCoverEveryDataServer(t *testing.T) {
	t.Parallel()
	a, b := servers.TempDir(t), servers.TempDir(t)
	files := map[string][]byte{"store/a": rig.Data(1, 1000), "store/b": rig.Data(2, 2000), "store/both": rig.Data(3, 300000), "store/sub/b": rig.Data(4, 10)}
	for _, name := range []string{"store/a", "store/both"} {
		place(t, a, name, files[name], created)
	}
	for _, name := range []string{"store/b", "store/both", "store/sub/b"} {
		place(t, b, name, files[name], created.Add(time.Hour)) // as xrdcp would date a replica
	}
	cluster := servers.NewCluster(t, a, b)
	m := rig.Mount(t, rig.Options{Origin: cluster.Redirector.URL, Args: []string{"--ttl", "0s"}})

	for range 3 { // the redirector takes turns among the servers
		if got := names(t, m.Path("store")); !slices.Equal(got, []string{"a", "b", "both", "sub"}) {
			t.Fatalf("store holds %q", got)
		}
		if got := names(t, m.Path("store/sub")); !slices.Equal(got, []string{"b"}) {
			t.Fatalf("store/sub holds %q", got)
		}
		for name, data := range files {
			rig.SameBytes(t, name, rig.ReadFile(t, m.Path(name)), data)
		}
	}
	if fetched := m.Status().BytesFetched(); fetched >= 2*int64(len(files["store/both"])) {
		t.Errorf("%d bytes were fetched: the replicas were taken for changes of the file", fetched)
	}
	if _, err := os.Stat(m.Path("store/absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
}

// The open file gains its replica only after reading began, so the reader is
// certain to be using the server that is lost.
func TestReadsSurviveTheLossOfADataServer(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	lost, kept := servers.TempDir(t), servers.TempDir(t)
	reading, unread, alone := rig.Data(1, size), rig.Data(2, size), rig.Data(3, 1000)
	place(t, lost, "store/reading", reading, created)
	place(t, lost, "store/unread", unread, created)
	place(t, kept, "store/unread", unread, created)
	place(t, lost, "store/alone", alone, created)
	cluster := servers.NewCluster(t, lost, kept)
	m := rig.Mount(t, rig.Options{Origin: cluster.Redirector.URL, Config: `prefetch = "off"`, Args: []string{"--ttl", "0s", "--timeout", "20s"}})

	file, err := os.Open(m.Path("store/reading"))
	rig.Must(t, err)
	defer file.Close()
	got := make([]byte, size)
	_, err = io.ReadFull(file, got[:4096])
	rig.Must(t, err)
	if fetched := m.Status().BytesFetched(); fetched > size/2 {
		t.Fatalf("%d bytes are in already, which leaves too little to fail over", fetched)
	}
	listed := names(t, m.Path("store"))
	place(t, kept, "store/reading", reading, created)

	cluster.Data[0].Stop()
	_, err = io.ReadFull(file, got[4096:])
	rig.Must(t, err)
	rig.SameBytes(t, "the file that was open", got, reading)
	rig.SameBytes(t, "a file opened after the loss", rig.ReadFile(t, m.Path("store/unread")), unread)
	if got := names(t, m.Path("store")); !slices.Equal(got, listed) {
		t.Errorf("store went from %q to %q: the outage was taken for a deletion", listed, got)
	}
}
