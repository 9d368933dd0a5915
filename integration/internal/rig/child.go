package rig

import (
	"encoding/gob"
	"errors"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"golang.org/x/sys/unix"
)

// readerVariable makes the test binary act as the far end of a Reader.
const readerVariable = "PFCFS_TEST_READER"

type operation int

const (
	opOpen operation = iota
	opClose
	opSize
	opRead
	opMapped
	opReadAhead
)

type call struct {
	Op     operation
	Path   string
	Flags  int
	Offset int64
	Length int
}

type answer struct {
	Data  []byte
	Size  int64
	Errno syscall.Errno
}

func init() {
	// In a reader, the main thread is the one that the kernel picks for a
	// signal. In a test, it is the one that /proc/self describes, so it must
	// not be lent to a private mount namespace.
	runtime.LockOSThread()
	if os.Getenv(readerVariable) != "" {
		serveCalls()
		os.Exit(0)
	}
}

func serveCalls() {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT)
	debug.SetPanicOnFault(true)
	calls, answers := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)
	file := heldFile{fd: -1}
	for {
		var c call
		var a answer
		if calls.Decode(&c) != nil {
			return
		}
		errors.As(file.perform(c, &a), &a.Errno)
		if answers.Encode(a) != nil {
			return
		}
	}
}

type heldFile struct {
	fd      int
	mapping []byte
}

func (f *heldFile) perform(c call, a *answer) (err error) {
	switch c.Op {
	case opOpen:
		f.close()
		f.fd, err = unix.Open(c.Path, c.Flags, 0)
	case opClose:
		f.close()
	case opSize:
		a.Size, err = f.size()
	case opRead:
		a.Data, err = f.read(c.Offset, c.Length)
	case opMapped:
		a.Data, err = f.mapped(c.Offset, c.Length)
	case opReadAhead:
		err = unix.Fadvise(f.fd, c.Offset, int64(c.Length), unix.FADV_WILLNEED)
	}
	return err
}

func (f *heldFile) close() {
	if f.mapping != nil {
		_ = unix.Munmap(f.mapping)
	}
	if f.fd >= 0 {
		_ = unix.Close(f.fd)
	}
	*f = heldFile{fd: -1}
}

func (f *heldFile) size() (int64, error) {
	var st unix.Stat_t
	err := unix.Fstat(f.fd, &st)
	return st.Size, err
}

func (f *heldFile) read(offset int64, length int) ([]byte, error) {
	data := make([]byte, length)
	for have := 0; have < length; {
		n, err := unix.Pread(f.fd, data[have:], offset+int64(have))
		if n <= 0 {
			return data[:have], err
		}
		have += n
	}
	return data, nil
}

func (f *heldFile) mapped(offset int64, length int) (data []byte, err error) {
	if f.mapping == nil {
		size, err := f.size()
		if err != nil {
			return nil, err
		}
		if f.mapping, err = unix.Mmap(f.fd, 0, int(size), unix.PROT_READ, unix.MAP_SHARED); err != nil {
			return nil, err
		}
	}
	defer func() {
		if recover() != nil {
			data, err = nil, syscall.EFAULT
		}
	}()
	return append(data, f.mapping[offset:][:length]...), nil
}
