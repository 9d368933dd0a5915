// Package textfile reads the files that people write, however their editor
// saved them. The result is UTF-8 with LF line ends and no byte-order mark.
// Bytes that are not UTF-8 stay as they are, because a file name may hold any.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"pfcfs/purge/units"
)

// Read returns the text of a file of at most limit bytes.
func Read(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return ReadFrom(path, file, limit)
}

// ReadFrom is Read for a stream, which errors call name.
func ReadFrom(name string, r io.Reader, limit int64) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if int64(len(text)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %s", name, units.FormatSize(limit))
	}
	if wide := wideEncoding(text); wide != nil {
		if text, err = wide.NewDecoder().Bytes(text); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	text = bytes.TrimLeft(text, "\ufeff")
	text = bytes.TrimSuffix(text, []byte("\x1a")) // DOS's end of file
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	if before, _, found := bytes.Cut(text, []byte{0}); found {
		return nil, fmt.Errorf("%s:%d: a NUL byte; save the file as UTF-8 text", name, 1+bytes.Count(before, []byte("\n")))
	}
	return text, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by their mark, and UTF-16 also by
// the zero byte in an ASCII first character.
func wideEncoding(text []byte) encoding.Encoding {
	begins := func(mark string) bool { return bytes.HasPrefix(text, []byte(mark)) }
	even := len(text) >= 2 && len(text)%2 == 0
	switch {
	case begins("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case begins("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case begins("\xff\xfe"), even && text[0] != 0 && text[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case begins("\xfe\xff"), even && text[0] == 0 && text[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
