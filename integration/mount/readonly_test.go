package mount_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfcfs/integration/internal/rig"
)

func TestEveryWriteIsRefused(t *testing.T) {
	t.Parallel()
	source := rig.TempDir(t)
	rig.WriteFile(t, filepath.Join(source, "dir/file"), []byte("data"))
	m := rig.Mount(t, rig.Options{Origin: source})
	file, fresh := m.Path("dir/file"), m.Path("fresh")
	_, openErr := os.OpenFile(file, os.O_RDWR, 0)
	for what, err := range map[string]error{
		"open":     openErr,
		"create":   os.WriteFile(fresh, nil, 0o644),
		"truncate": os.Truncate(file, 0),
		"mkdir":    os.Mkdir(fresh, 0o755),
		"unlink":   unix.Unlink(file),
		"rmdir":    unix.Rmdir(m.Path("dir")),
		"rename":   os.Rename(file, fresh),
		"link":     os.Link(file, fresh),
		"symlink":  os.Symlink(file, fresh),
		"chmod":    os.Chmod(file, 0o600),
		"utimes":   os.Chtimes(file, time.Now(), time.Now()),
		"setxattr": unix.Setxattr(file, "user.note", []byte("x"), 0),
	} {
		wantError(t, what, err, unix.EROFS)
	}
}
