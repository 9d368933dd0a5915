package web

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
)

const maxPartHeaders = 32

// part is a run of a file that a response carries.
type part struct {
	offset, end int64
	total       int64 // the file's size, or -1
}

var contentRange = regexp.MustCompile(`^(?i:bytes)[ =]+([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18}|\*)$`)

func parseContentRange(value string) (part, error) {
	match := contentRange.FindStringSubmatch(strings.TrimSpace(value))
	if match == nil {
		return part{}, errors.New("missing or malformed Content-Range")
	}
	number := func(digits string) int64 {
		n, err := strconv.ParseInt(digits, 10, 64)
		if err != nil {
			return -1
		}
		return n
	}
	p := part{offset: number(match[1]), end: number(match[2]) + 1, total: number(match[3])}
	// XRootD echoes a range that passes the end of the file.
	if p.offset >= p.end || p.total >= 0 && p.end > p.total {
		return part{}, fmt.Errorf("impossible Content-Range %q", match[0])
	}
	return p, nil
}

// nextPart reads the delimiter and headers of a part of multipart/byteranges,
// or gives io.EOF at the closing delimiter. mime/multipart would search every
// byte for the boundary and copy it through a small buffer; here the lengths
// are known, so the data goes straight to the caller.
func nextPart(body *bufio.Reader, boundary string) (part, error) {
	var found part
	delimited, err := false, errors.New("a part has no Content-Range")
	for range maxPartHeaders {
		line, readErr := body.ReadSlice('\n')
		line = bytes.TrimSpace(line)
		switch {
		case !delimited && string(line) == "--"+boundary+"--":
			return part{}, io.EOF
		case readErr != nil:
			return part{}, fmt.Errorf("between parts: %s", readErr.Error())
		case !delimited && len(line) == 0:
		case !delimited:
			if delimited = string(line) == "--"+boundary; !delimited {
				return part{}, errors.New("a part is not as long as it claims")
			}
		case len(line) == 0:
			return found, err
		default:
			if name, value, _ := strings.Cut(string(line), ":"); strings.EqualFold(name, "Content-Range") {
				found, err = parseContentRange(value)
			}
		}
	}
	return part{}, errors.New("a part has too many headers")
}
