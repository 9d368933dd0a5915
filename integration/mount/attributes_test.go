package mount_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfcfs/integration/internal/rig"
)

func TestALocalOriginKeepsLinksModesAndTimes(t *testing.T) {
	t.Parallel()
	source, user := rig.TempDir(t), rig.Self(t)
	shell(t, user, source, `mkdir -m 750 dir; echo data >dir/plain; echo true >tool; chmod 640 dir/plain; chmod 751 tool
		ln -s dir/plain link; ln -s nowhere dangling; ln -s dir folder; ln -s `+strings.Repeat("long/", 500)+` far`)
	date := time.Unix(1_600_000_000, 123_456_789)
	rig.Must(t, os.Chtimes(filepath.Join(source, "tool"), date, date))
	m := rig.Mount(t, rig.Options{Origin: source})

	const script = `find . -mindepth 1 -printf '%p %y %m %T@ %l\n' | sort; cat link folder/plain
		for f in tool dir/plain; do if test -x $f; then echo $f runs; fi; done`
	if got, want := shell(t, user, m.Dir, script), shell(t, user, source, script); got != want {
		t.Errorf("in the mount:\n%s\nat the origin:\n%s", got, want)
	}
	for name, want := range map[string]error{
		"dangling": unix.ENOENT, "absent": unix.ENOENT, "tool/below": unix.ENOTDIR,
	} {
		_, err := os.Stat(m.Path(name))
		wantError(t, name, err, want)
	}
}

func TestInodeNumbersAreDistinctAndSurviveARestart(t *testing.T) {
	t.Parallel()
	source, user := rig.TempDir(t), rig.Self(t)
	names := []string{".", "a", "a/x", "b", "b/x", "x"}
	shell(t, user, source, "mkdir a b; touch x a/x b/x")
	m := rig.Mount(t, rig.Options{Origin: source})
	inode := func(name string) uint64 {
		var st unix.Stat_t
		rig.Must(t, unix.Lstat(m.Path(name), &st))
		return st.Ino
	}
	owners := map[uint64]string{}
	for _, name := range names {
		owners[inode(name)] = name
	}
	if len(owners) != len(names) {
		t.Fatalf("some paths share a number: %v", owners)
	}
	m.Stop()
	m.Start()
	for i := range names {
		if name := names[len(names)-1-i]; owners[inode(name)] != name {
			t.Errorf("%s has another number after the restart", name)
		}
	}
	for _, entry := range openListing(t, m.Path("a")).rest() {
		if want := filepath.Join("a", entry.Name); owners[entry.Ino] != want {
			t.Errorf("readdir and stat disagree on the number of %s", want)
		}
	}
}

func TestStatfsDescribesTheCache(t *testing.T) {
	t.Parallel()
	source, data := rig.TempDir(t), rig.Data(1, 2*mib)
	rig.WriteFile(t, filepath.Join(source, "file"), data)
	m := rig.Mount(t, rig.Options{Origin: source, SSD: 64 * mib})
	cacheWhole(t, m, "file", data)
	var st unix.Statfs_t
	rig.Must(t, unix.Statfs(m.Dir, &st))
	total, used := int64(st.Blocks)*st.Bsize, int64(st.Blocks-st.Bavail)*st.Bsize
	if total != 64*mib || used < 2*mib || used > 3*mib {
		t.Errorf("statfs shows %d of %d bytes used, want 2 of 64 MiB", used, total)
	}
	if want := int64(unix.ST_RDONLY | unix.ST_NOSUID | unix.ST_NODEV); st.Flags&want != want {
		t.Errorf("mount flags %#x lack ro, nosuid or nodev", st.Flags)
	}
}
