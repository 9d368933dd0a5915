package main

import (
	"crypto/sha256"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"
)

// dataset is the origin's directory. Files are written when first asked for.
type dataset struct {
	scope   *scope
	dir     string
	shrink  int64
	written map[string]file
	memory  []byte
}

type file struct {
	name string // relative to the origin's root
	size int64
}

// file returns a file of random bytes that depend only on its name.
func (d *dataset) file(name string, size int64) file {
	return d.write(name, func(w io.Writer) error {
		random := io.LimitReader(rand.NewChaCha8(sha256.Sum256([]byte(name))), size)
		_, err := io.CopyBuffer(struct{ io.Writer }{w}, random, make([]byte, min(size, mib)))
		return err
	})
}

func (d *dataset) write(name string, fill func(io.Writer) error) file {
	if f, ok := d.written[name]; ok {
		return f
	}
	s, path := d.scope, filepath.Join(d.dir, name)
	s.check(s.ctx.Err())
	s.check(os.MkdirAll(filepath.Dir(path), 0o755))
	f, err := os.Create(path)
	s.check(err)
	defer f.Close()
	s.check(fill(f))
	info, err := f.Stat()
	s.check(err)
	if info.Size() > mib {
		s.check(f.Sync()) // or its write-back would disturb a measurement
	}
	// Caches distrust a file that changed a moment ago; real data is older.
	written := time.Now().Add(-24 * time.Hour)
	s.check(os.Chtimes(path, written, written))
	// XRootD reads as another user, whatever our umask.
	for p := path; p != d.dir; p = filepath.Dir(p) {
		s.check(os.Chmod(p, 0o755))
	}
	d.written[name] = file{name, info.Size()}
	return d.written[name]
}

// buffer returns memory that holds nothing of an earlier pass, and whose page
// faults are already paid for.
func (d *dataset) buffer(size int64) []byte {
	if int64(len(d.memory)) < size {
		d.memory = make([]byte, size)
	}
	clear(d.memory[:size])
	return d.memory[:size]
}
