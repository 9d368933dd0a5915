package mount_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

// listing reads a directory with getdents, a little at a time.
type listing struct {
	t  *testing.T
	fd int
}

func openListing(t *testing.T, dir string) listing {
	t.Helper()
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	rig.Must(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	return listing{t, fd}
}

func (l listing) next() (entries []fuse.DirEntry) {
	buffer := make([]byte, 2048)
	n, err := unix.Getdents(l.fd, buffer)
	rig.Must(l.t, err)
	for at := 0; at < n; {
		var entry fuse.DirEntry
		at += entry.Parse(buffer[at:])
		entries = append(entries, entry)
	}
	return entries
}

func (l listing) rest() (entries []fuse.DirEntry) {
	for more := l.next(); len(more) > 0; more = l.next() {
		entries = append(entries, more...)
	}
	return entries
}

func (l listing) seek(offset uint64) {
	_, err := unix.Seek(l.fd, int64(offset), io.SeekStart)
	rig.Must(l.t, err)
}

func namesOf(entries []fuse.DirEntry) (names []string) {
	for _, entry := range entries {
		names = append(names, entry.Name)
	}
	return names
}

func TestAnOpenDirectoryIsASnapshotUntilItIsRewound(t *testing.T) {
	t.Parallel()
	source := rig.TempDir(t)
	want := []string{".", ".."}
	for i := range 1000 {
		want = append(want, fmt.Sprintf("file%04d", i))
		rig.WriteFile(t, filepath.Join(source, want[len(want)-1]), nil)
	}
	m := rig.Mount(t, rig.Options{Origin: source, Args: []string{"--ttl", "0s"}})
	dir := openListing(t, m.Dir)
	entries := dir.next()
	rig.Must(t, os.Remove(filepath.Join(source, "file0000")))
	rig.Must(t, os.Rename(filepath.Join(source, "file0999"), filepath.Join(source, "renamed")))
	if entries = append(entries, dir.rest()...); !slices.Equal(namesOf(entries), want) {
		t.Fatalf("a change at the origin disturbed a listing under way: %v", namesOf(entries))
	}
	for _, at := range []int{700, 0, 1, 333, len(entries) - 1} {
		dir.seek(entries[at].Off)
		if got := namesOf(dir.rest()); !slices.Equal(got, want[at+1:]) {
			t.Errorf("after a seek past entry %d: %v", at, got)
		}
	}
	if dir.seek(1 << 40); len(dir.rest()) != 0 {
		t.Error("entries past the end")
	}
	dir.seek(0)
	want = slices.Concat(want[:2], want[3:len(want)-1], []string{"renamed"})
	if got := namesOf(dir.rest()); !slices.Equal(got, want) {
		t.Errorf("after a rewind: %v", got)
	}
}

func TestEveryKindOfListingGivesExactSizes(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]servers.Listing{"WebDAV": servers.WebDAV, "index": servers.HTMLIndex} {
		t.Run(name, func(t *testing.T) {
			source, user := rig.TempDir(t), rig.Self(t)
			for i := range 20 {
				rig.WriteFile(t, filepath.Join(source, fmt.Sprint("dir/", i)), rig.Data(i, 20_001*i))
			}
			m := rig.Mount(t, rig.Options{Origin: servers.Nginx(t, source, servers.NginxOptions{Listing: kind}).URL})
			const script = `find . -type f -printf '%p %s\n' | sort`
			if got, want := shell(t, user, m.Dir, script), shell(t, user, source, script); got != want {
				t.Errorf("in the mount:\n%s\nat the origin:\n%s", got, want)
			}
		})
	}
}

func TestFilesOpenByNameWhereNothingCanBeListed(t *testing.T) {
	t.Parallel()
	source, data := rig.TempDir(t), rig.Data(1, 5000)
	rig.WriteFile(t, filepath.Join(source, "dir/known"), data)
	rig.WriteFile(t, filepath.Join(source, "dir/unknown"), data)
	m := rig.Mount(t, rig.Options{Origin: servers.Nginx(t, source, servers.NginxOptions{Listing: servers.NoListing}).URL})
	rig.SameBytes(t, "known", rig.ReadFile(t, m.Path("dir/known")), data)
	if got := namesOf(openListing(t, m.Path("dir")).rest()); !slices.Equal(got, []string{".", "..", "known"}) {
		t.Errorf("the directory lists %q, want the name that was opened", got)
	}
}
