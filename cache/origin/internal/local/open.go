package local

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"pfcfs/cache/origin"
)

func (o *Origin) openFile(ctx context.Context, path string, flags int) (*os.File, error) {
	return detach(ctx, o, func() (*os.File, error) {
		// O_NONBLOCK: the file may have been replaced by a pipe.
		fd, err := o.open(path, flags|unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY)
		if err != nil {
			return nil, err
		}
		return os.NewFile(uintptr(fd), o.root+path), nil
	}, release)
}

// release closes a file without waiting, since closing can hang too.
func release(file *os.File) { go file.Close() }

func (o *Origin) open(path string, flags int) (int, error) {
	fd, err := o.openRoot()
	if err != nil {
		return -1, err
	}
	names := strings.Split(strings.TrimPrefix(path, "/"), "/")
	for i, name := range names {
		mode := unix.O_PATH | unix.O_DIRECTORY
		if i == len(names)-1 {
			mode = flags
		}
		if name == "" {
			name = "."
		}
		next, err := -1, error(unix.ENOENT)
		if name != ".." {
			next, err = openat(fd, name, mode|unix.O_NOFOLLOW)
		}
		unix.Close(fd)
		if err != nil {
			return -1, o.classify(path, err)
		}
		fd = next
	}
	return fd, nil
}

// openRoot opens the root anew each time, so that a remount is followed.
func (o *Origin) openRoot() (int, error) {
	fd, err := openat(unix.AT_FDCWD, o.root, unix.O_PATH|unix.O_DIRECTORY)
	if errors.Is(err, unix.EACCES) {
		return -1, fmt.Errorf("%s: %w", o.root, err)
	}
	if err != nil {
		return -1, o.outage(err.Error())
	}
	var stat unix.Stat_t
	if err := uninterrupted(func() error { return unix.Fstat(fd, &stat) }); err != nil {
		unix.Close(fd)
		return -1, o.outage(err.Error())
	}
	if last := o.device.Load(); last != 0 && last != stat.Dev && isEmpty(o.root) {
		unix.Close(fd)
		return -1, o.outage("its file system is no longer mounted")
	}
	o.device.Store(stat.Dev)
	return fd, nil
}

func (o *Origin) outage(cause string) error {
	return fmt.Errorf("%w: %s: %s", origin.ErrUnavailable, o.root, cause)
}

func isEmpty(path string) bool {
	dir, err := os.Open(path)
	if err != nil {
		return false
	}
	defer dir.Close()
	_, err = dir.Readdirnames(1)
	return errors.Is(err, io.EOF)
}

// classify turns a system call's error into one of the origin's.
func (o *Origin) classify(path string, err error) error {
	var errno unix.Errno
	if !errors.As(err, &errno) {
		return err
	}
	switch errno {
	case unix.ENOENT, unix.ENOTDIR, unix.ELOOP, unix.ENAMETOOLONG, unix.ENXIO:
		return fmt.Errorf("%s%s: %w", o.root, path, fs.ErrNotExist)
	case unix.EACCES, unix.EPERM:
		return fmt.Errorf("%s%s: %w", o.root, path, fs.ErrPermission)
	}
	return fmt.Errorf("%w: %s%s: %w", origin.ErrUnavailable, o.root, path, errno)
}

func openat(dir int, name string, flags int) (fd int, err error) {
	err = uninterrupted(func() error {
		fd, err = unix.Openat(dir, name, flags|unix.O_CLOEXEC, 0)
		return err
	})
	return fd, err
}

// uninterrupted repeats a call that a signal broke off, as happens on FUSE and CIFS.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// control lends file's descriptor to use, which a concurrent Close cannot take away.
func control(file *os.File, use func(fd int) error) error {
	conn, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	if err := conn.Control(func(fd uintptr) { useErr = use(int(fd)) }); err != nil {
		return err
	}
	return useErr
}
