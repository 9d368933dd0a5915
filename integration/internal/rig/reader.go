package rig

import (
	"encoding/gob"
	"errors"
	"os"
	"syscall"
	"testing"
)

// ErrReaderEnded is the result of a call during which the reader died.
var ErrReaderEnded = errors.New("the reader process ended")

// Reader is a child process that holds at most one file and makes plain system
// calls on it from its main thread. It does not retry after EINTR. Errors are
// syscall.Errno values; a fault in a mapping is EFAULT.
//
// Make one call at a time. A call blocks as long as the child does, so one
// that may stall belongs in a goroutine, or in [Reader.Go].
//
// The child catches SIGINT and lives on, as an interpreter does. SIGKILL ends it.
type Reader struct {
	*Process
	calls   *gob.Encoder
	answers *gob.Decoder
}

// NewReader starts a reader as the user of the test.
func NewReader(t testing.TB) *Reader {
	t.Helper()
	return Self(t).NewReader()
}

// NewReader starts a reader as this user.
func (u *User) NewReader() *Reader {
	u.t.Helper()
	program, err := testBinary()
	Must(u.t, err)
	stdin, calls, err := os.Pipe()
	Must(u.t, err)
	defer stdin.Close()
	answers, stdout, err := os.Pipe()
	Must(u.t, err)
	defer stdout.Close()
	u.t.Cleanup(func() { calls.Close(); answers.Close() })

	cmd := u.Command(program)
	// Without preemption, the only signals are the test's.
	cmd.Env = append(cmd.Env, readerVariable+"=1", "GODEBUG=asyncpreemptoff=1")
	cmd.Stdin, cmd.Stdout = stdin, stdout
	r := &Reader{Process: u.Start(cmd), calls: gob.NewEncoder(calls), answers: gob.NewDecoder(answers)}
	// Once it answers, its signal handlers are in place.
	_, err = r.do(call{Op: opClose})
	Must(u.t, err)
	return r
}

// Open opens a file for reading, in the place of any that was held.
func (r *Reader) Open(path string) error { return r.OpenFlags(path, syscall.O_RDONLY) }

// OpenFlags is Open with the flags of open(2).
func (r *Reader) OpenFlags(path string, flags int) error {
	_, err := r.do(call{Op: opOpen, Path: path, Flags: flags})
	return err
}

// Close unmaps and closes the file.
func (r *Reader) Close() error {
	_, err := r.do(call{Op: opClose})
	return err
}

// Size returns the size of the open file, by fstat.
func (r *Reader) Size() (int64, error) {
	a, err := r.do(call{Op: opSize})
	return a.Size, err
}

// ReadAt reads n bytes, or fewer at the end of the file. With an error it
// also returns what came before.
func (r *Reader) ReadAt(offset int64, n int) ([]byte, error) {
	a, err := r.do(call{Op: opRead, Offset: offset, Length: n})
	return a.Data, err
}

// MappedAt copies bytes out of a shared mapping of the whole file, which is
// made at the first call and kept.
func (r *Reader) MappedAt(offset int64, n int) ([]byte, error) {
	a, err := r.do(call{Op: opMapped, Offset: offset, Length: n})
	return a.Data, err
}

// ReadAhead asks the kernel to start reading a range, and does not wait.
func (r *Reader) ReadAhead(offset int64, n int) error {
	_, err := r.do(call{Op: opReadAhead, Offset: offset, Length: n})
	return err
}

// ReadFile opens, reads and closes a file.
func (r *Reader) ReadFile(path string) ([]byte, error) { return r.whole(path, r.ReadAt) }

// MapFile opens a file, copies it out of a mapping and closes it.
func (r *Reader) MapFile(path string) ([]byte, error) { return r.whole(path, r.MappedAt) }

func (r *Reader) whole(path string, read func(int64, int) ([]byte, error)) ([]byte, error) {
	if err := r.Open(path); err != nil {
		return nil, err
	}
	defer r.Close()
	size, err := r.Size()
	if err != nil || size == 0 {
		return nil, err
	}
	return read(0, int(size))
}

// Go makes a call in the background. The function that it returns waits for
// the outcome, and fails the test after [Patience].
func (r *Reader) Go(read func() ([]byte, error)) (wait func() ([]byte, error)) {
	var data []byte
	result := make(chan error, 1)
	go func() {
		var err error
		data, err = read()
		result <- err
	}()
	return func() ([]byte, error) {
		r.t.Helper()
		Eventually(r.t, "the reader's call returns", func() bool { return len(result) > 0 })
		err := <-result
		return data, err
	}
}

func (r *Reader) do(c call) (a answer, err error) {
	if r.calls.Encode(c) != nil || r.answers.Decode(&a) != nil {
		return a, ErrReaderEnded
	}
	if a.Errno != 0 {
		return a, a.Errno
	}
	return a, nil
}
