package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// File is an open data file.
type File struct {
	dir      *Dir
	file     *os.File
	writable bool // it was created rather than opened
}

// OS returns the descriptor, for passthrough.
func (f *File) OS() *os.File { return f.file }

// control keeps the descriptor from being closed, and its number from being
// given out again, while use runs.
func (f *File) control(use func(fd int) error) (err error) {
	raw, err := f.file.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = use(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

func (f *File) state() (State, error) {
	var st unix.Stat_t
	err := f.control(func(fd int) error { return unix.Fstat(fd, &st) })
	return stateOf(&st), err
}

// State describes the file.
func (f *File) State() (State, error) {
	if f.dir.local && !f.dir.Stalled() {
		return f.state()
	}
	return call(&f.dir.guard, f.state)
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error {
	return f.dir.Do(func() error { return os.Truncate(f.file.Name(), size) }, nil)
}

// ReadCached fills p if the kernel has all of it in memory. It never waits for
// the disk, so p may be a buffer that the caller cannot give up.
func (f *File) ReadCached(p []byte, off int64) bool {
	var n int
	err := f.control(func(fd int) (err error) {
		n, err = unix.Preadv2(fd, [][]byte{p}, off, unix.RWF_NOWAIT)
		return err
	})
	return err == nil && n == len(p)
}

// ReadAt fills p, or fails with io.EOF if the file is too short. After
// ErrStalled p is still in use, until release is called.
func (f *File) ReadAt(p []byte, off int64, release func()) error {
	return f.dir.Do(func() error {
		_, err := f.file.ReadAt(p, off)
		return err
	}, release)
}

// Write stores blocks one after another from off, and describes the file
// afterwards. If it fails, or the file is no longer linked, that part
// of the file may hold anything.
func (f *File) Write(blocks [][]byte, off int64) (State, error) {
	return call(&f.dir.guard, func() (State, error) {
		err := f.write(blocks, off)
		state, stateErr := f.state()
		if stateErr == nil && !state.Linked {
			return state, nil // no fault of the disk's
		}
		return state, errors.Join(err, stateErr)
	})
}

func (f *File) write(blocks [][]byte, off int64) (err error) {
	to := f
	if !f.writable {
		to = &File{}
		if to.file, err = openFile(f.file.Name(), unix.O_WRONLY); err != nil {
			return err
		}
		defer to.file.Close()
	}
	if err := to.control(func(fd int) error { return writeAll(fd, blocks, off) }); err != nil {
		return &fs.PathError{Op: "write", Path: f.file.Name(), Err: err}
	}
	return nil
}

func writeAll(fd int, blocks [][]byte, off int64) error {
	for len(blocks) > 0 {
		n, err := unix.Pwritev(fd, blocks, off)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return io.ErrShortWrite
		}
		for off += int64(n); len(blocks) > 0 && n >= len(blocks[0]); blocks = blocks[1:] {
			n -= len(blocks[0])
		}
		if n > 0 {
			blocks = append([][]byte{blocks[0][n:]}, blocks[1:]...)
		}
	}
	return nil
}

// CloseLinked is Close for a file that has not been unlinked. With nothing to
// write back or to free, closing cannot stall and is done at once.
func (f *File) CloseLinked(done func()) {
	if f.writable || !f.dir.local {
		f.Close(done)
		return
	}
	f.file.Close()
	done()
}

// Close closes the file in the background, since that too may stall, and then calls done.
func (f *File) Close(done func()) {
	go func() {
		f.file.Close()
		done()
	}()
}
