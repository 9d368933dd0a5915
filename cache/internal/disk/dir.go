// Package disk is one cache directory: its format, lock, data files and space.
//
//	FORMAT        the format version; also the lock
//	data/xx/<id>  sparse data files
//	index/        the index
//
// A disk may stall at any moment, and a system call cannot be called back. So
// every call that a reader may wait for runs on another goroutine and is given
// up after StallLimit; until it returns, all others fail at once.
package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	formatFile    = "FORMAT"
	formatLine    = "pfcfs cache format %d\n"
	formatVersion = 1
	dataDir       = "data"
	indexDir      = "index"
)

var (
	// ErrInUse means that another process has locked the directory.
	ErrInUse = errors.New("in use by another pfcfs")
	// ErrRefused means that the directory holds something that must not be touched.
	ErrRefused = errors.New("not usable as a cache")
)

var localTypes = []uint32{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC}

// Dir is a locked cache directory. It is safe for concurrent use.
type Dir struct {
	guard
	path   string
	format *os.File
	locked fs.FileInfo // the format file
	self   fs.FileInfo
	local  bool // fstat and a cached open never leave memory

	syncFailure atomic.Pointer[error] // not yet reported
}

// Open locks a cache directory, setting it up if it is new. With create, it
// makes a directory that does not exist.
func Open(path string, create bool) (*Dir, error) {
	d := &Dir{path: path}
	if err := d.Do(func() error { return d.open(create) }, d.Close); err != nil {
		if !errors.Is(err, ErrStalled) {
			d.Close()
		}
		return nil, err
	}
	return d, nil
}

func (d *Dir) open(create bool) (err error) {
	if create {
		if err := os.MkdirAll(d.path, 0o700); err != nil {
			return err
		}
	}
	name := filepath.Join(d.path, formatFile)
	if d.format, err = os.Open(name); errors.Is(err, fs.ErrNotExist) {
		d.format, err = d.createFormat(name)
	}
	if err != nil {
		return err
	}
	if err := unix.Flock(int(d.format.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return ErrInUse
	} else if err != nil {
		return fmt.Errorf("locking %s: %w", name, err)
	}
	if d.locked, err = d.format.Stat(); err != nil {
		return err
	}
	if d.self, err = os.Stat(d.path); err != nil {
		return err
	}
	var st unix.Statfs_t
	d.local = unix.Fstatfs(int(d.format.Fd()), &st) == nil && slices.Contains(localTypes, uint32(st.Type))
	return d.checkFormat(name)
}

// createFormat claims a directory, unless another program has files where
// ours would go.
func (d *Dir) createFormat(name string) (*os.File, error) {
	for _, ours := range []string{dataDir, indexDir} {
		if _, err := os.Lstat(filepath.Join(d.path, ours)); err != nil {
			continue
		}
		// Another pfcfs may have set the directory up since we looked.
		if format, err := os.Open(name); err == nil {
			return format, nil
		}
		return nil, fmt.Errorf("%w: it holds %q but no %s file; choose an empty directory", ErrRefused, ours, formatFile)
	}
	return os.OpenFile(name, os.O_RDONLY|os.O_CREATE, 0o600)
}

func (d *Dir) checkFormat(name string) error {
	text, err := io.ReadAll(io.LimitReader(d.format, 100))
	if err != nil {
		return err
	}
	// Empty is new; zeros are new and then a power cut.
	if len(bytes.Trim(text, "\x00")) == 0 {
		return writeSynced(name, fmt.Appendf(nil, formatLine, formatVersion))
	}
	var version int
	if _, err := fmt.Sscanf(string(text), formatLine, &version); err != nil {
		return fmt.Errorf("%w: %s is not one that pfcfs wrote; choose an empty directory", ErrRefused, name)
	}
	if version > formatVersion {
		return fmt.Errorf("%w: it has format %d, and this pfcfs knows formats up to %d; upgrade pfcfs or choose another directory",
			ErrRefused, version, formatVersion)
	}
	return nil
}

// IndexDir returns where the index lives.
func (d *Dir) IndexDir() string { return filepath.Join(d.path, indexDir) }

// Present returns an error if the path no longer leads to the directory that
// was locked.
func (d *Dir) Present() error {
	return d.Do(func() error {
		name := filepath.Join(d.path, formatFile)
		now, err := os.Stat(name)
		if err == nil && !os.SameFile(now, d.locked) {
			return errors.New("another directory has taken its place")
		}
		if errors.Is(err, fs.ErrNotExist) {
			// Somebody emptied the directory. What we have written since must
			// not pass for another program's files when it is opened again.
			if self, err := os.Stat(d.path); err == nil && os.SameFile(self, d.self) {
				_ = writeSynced(name, nil) // failing that, Open says what is wrong
			}
		}
		return err
	}, nil)
}

// ReadFile returns a small file kept beside the data.
func (d *Dir) ReadFile(name string) ([]byte, error) {
	return call(&d.guard, func() ([]byte, error) { return os.ReadFile(filepath.Join(d.path, name)) })
}

// WriteFile replaces a small file atomically and durably. Calls for one name
// must not overlap.
func (d *Dir) WriteFile(name string, data []byte) error {
	return d.doSlow(func() error {
		name := filepath.Join(d.path, name)
		if err := writeSynced(name+".new", data); err != nil {
			return errors.Join(err, removeIfThere(name+".new"))
		}
		if err := os.Rename(name+".new", name); err != nil {
			return err
		}
		return withFile(d.path, (*os.File).Sync)
	})
}

// TryWrite checks that a new file can be written.
func (d *Dir) TryWrite() error {
	return d.doSlow(func() error {
		name := filepath.Join(d.path, "probe")
		if err := writeSynced(name, make([]byte, 64<<10)); err != nil {
			_ = os.Remove(name) // the write's error says more
			return err
		}
		return os.Remove(name)
	})
}

// Close releases the lock.
func (d *Dir) Close() {
	if d.format != nil {
		// A child between fork and exec shares the descriptor, and so the lock.
		_ = unix.Flock(int(d.format.Fd()), unix.LOCK_UN)
		go d.format.Close() // may stall with the disk
	}
}

func writeSynced(name string, data []byte) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.Write(data); err != nil {
		return err
	}
	return file.Sync()
}

func withFile(name string, use func(*os.File) error) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	return use(file)
}

func removeIfThere(name string) error {
	if err := os.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
