package synthetic

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"time"
)

// epoch is the modification time of version zero.
const epoch = 1_600_000_000

// File is one version of a file. Every word of it depends on its version and
// its offset, so zeros, shifted bytes and a mix of versions all show.
type File struct {
	Name    string
	Version int64 // unique within an Origin
	Size    int64
}

// ModTime tells the version to whoever can stat the file.
func (f File) ModTime() time.Time { return time.Unix(epoch+f.Version, 0) }

// ETag returns the header's value, with its quotes.
func (f File) ETag() string { return fmt.Sprintf(`"v%d"`, f.Version) }

// Bytes returns n bytes from offset, or fewer at the end of the file.
func (f File) Bytes(offset, n int64) []byte {
	n = max(min(n, f.Size-offset), 0)
	skip := offset % 8
	data := make([]byte, 0, skip+n+8)
	for word := uint64(offset / 8); int64(len(data)) < skip+n; word++ {
		x := (word + 1 + uint64(f.Version)<<40) * 0x9e3779b97f4a7c15
		data = binary.LittleEndian.AppendUint64(data, x^x>>29)
	}
	return data[skip : skip+n]
}

// WrongBytes is the error for a read that gave what the file does not hold.
type WrongBytes struct {
	File           File
	Offset         int64
	Got, Want, Bad int // lengths, and the first byte that differs
}

func (w *WrongBytes) Error() string {
	return fmt.Sprintf("%+v at %d: got %d bytes, want %d; they differ from byte %d", w.File, w.Offset, w.Got, w.Want, w.Bad)
}

// Check reads n bytes at offset. It returns a *WrongBytes if any is wrong or
// the end comes too early or too late, and otherwise the read's own error.
func (f File) Check(r io.ReaderAt, offset, n int64) error {
	got, want := make([]byte, n), f.Bytes(offset, n)
	count, err := r.ReadAt(got, offset)
	if got = got[:count]; err == io.EOF {
		err = nil
	}
	if bytes.Equal(got, want) || (err != nil && bytes.HasPrefix(want, got)) {
		return err
	}
	bad := 0
	for bad < min(len(got), len(want)) && got[bad] == want[bad] {
		bad++
	}
	return &WrongBytes{File: f, Offset: offset, Got: len(got), Want: len(want), Bad: bad}
}

// CheckPath opens path and checks all of it.
func (f File) CheckPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return f.Check(file, 0, f.Size+1)
}
