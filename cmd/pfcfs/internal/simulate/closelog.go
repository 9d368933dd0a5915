package simulate

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
)

// absent marks a number that a record did not give.
const absent = -1 << 63

// closeLine holds the keys that matter of our close log and of XCache's
// file_close records, which differ only in the last three.
type closeLine struct {
	Event       text  `json:"event"`
	Path        text  `json:"lfn"`
	Size        whole `json:"size"`
	Attached    whole `json:"attach_t"`
	Detached    whole `json:"detach_t"`
	Hit         whole `json:"b_hit"`
	Missed      whole `json:"b_miss"`
	Bypassed    whole `json:"b_bypass"`
	Opens       whole `json:"opens"`
	KernelOpens whole `json:"kernel_opens"`
	Sequential  bool  `json:"sequential"`
}

// text is a JSON string that scan can point into the line without copying.
type text []byte

func (t *text) UnmarshalText(decoded []byte) error {
	*t = bytes.Clone(decoded)
	return nil
}

// whole is a whole number, which an export may have spelled 1000.0 or "1000".
type whole int64

func (w *whole) UnmarshalJSON(value []byte) error {
	if string(value) == "null" {
		return nil
	}
	number, ok := parseWhole(bytes.Trim(value, `"`))
	if *w = number; !ok {
		return &json.UnmarshalTypeError{Value: string(value), Type: reflect.TypeFor[whole]()}
	}
	return nil
}

func parseWhole(text []byte) (whole, bool) {
	if number, err := strconv.ParseInt(string(text), 10, 64); err == nil {
		return whole(number), true
	}
	number, err := strconv.ParseFloat(string(text), 64)
	return whole(number), err == nil && number == math.Trunc(number) && math.Abs(number) < 1<<53
}

var blankCloseLine = closeLine{Size: absent, Attached: absent, Detached: absent, Hit: absent}

// parseCloseLine reads one JSON line. It reports false for another kind of event.
func parseCloseLine(line []byte) (record, bool, error) {
	c := blankCloseLine
	if !c.scan(line) {
		decoded, err := decodeCloseLine(line)
		if err != nil {
			return record{}, false, err
		}
		c = decoded
	}
	if c.Event != nil && string(c.Event) != "file_close" {
		return record{}, false, nil
	}
	if len(c.Path) == 0 {
		return record{}, false, errors.New("no lfn")
	}
	// XCache leaves detach_t at zero when it has no close to report.
	if c.Detached <= 0 && c.Attached != absent {
		c.Detached = c.Attached
	}
	err := errors.Join(
		inRange("size", c.Size, maxBytes), inRange("detach_t", c.Detached, maxTime),
		inRange("b_hit", c.Hit, maxBytes), inRange("b_miss", c.Missed, maxBytes), inRange("b_bypass", c.Bypassed, maxBytes),
		inRange("opens", c.Opens, maxBytes), inRange("kernel_opens", c.KernelOpens, maxBytes))
	return record{
		path: c.Path, size: int64(c.Size), at: int64(c.Detached), bytes: int64(c.Hit + c.Missed + c.Bypassed),
		opens: int64(c.Opens), kernelOpens: int64(c.KernelOpens), sequential: c.Sequential,
	}, true, err
}

func decodeCloseLine(line []byte) (closeLine, error) {
	c := blankCloseLine
	err := json.Unmarshal(line, &c)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return c, fmt.Errorf("%s cannot be %.40s", wrong.Field, wrong.Value)
	}
	if err != nil {
		return c, fmt.Errorf("not one JSON object: %w", err)
	}
	return c, nil
}

// scan reads the usual line, a flat object without escapes, about ten times as
// fast as encoding/json. It reports false for any other, valid or not.
func (c *closeLine) scan(line []byte) bool {
	s := scanner{rest: line}
	if bytes.IndexByte(line, '\\') >= 0 || !s.take('{') {
		return false
	}
	for more := true; more && !s.failed; more = s.take(',') {
		key := s.text()
		if !s.take(':') {
			return false
		}
		switch string(key) {
		case "event":
			c.Event = s.text()
		case "lfn":
			c.Path = s.text()
		case "size":
			c.Size = s.integer()
		case "attach_t":
			c.Attached = s.integer()
		case "detach_t":
			c.Detached = s.integer()
		case "b_hit":
			c.Hit = s.integer()
		case "b_miss":
			c.Missed = s.integer()
		case "b_bypass":
			c.Bypassed = s.integer()
		case "opens":
			c.Opens = s.integer()
		case "kernel_opens":
			c.KernelOpens = s.integer()
		case "sequential":
			c.Sequential = s.word("true")
			s.failed = s.failed || (!c.Sequential && !s.word("false"))
		default:
			s.skipValue()
		}
	}
	return !s.failed && s.take('}') && len(s.rest) == 0
}

// scanner consumes JSON tokens. Once failed is set, its results mean nothing.
type scanner struct {
	rest   []byte
	failed bool
}

// take consumes one character and the spaces after it.
func (s *scanner) take(char byte) bool {
	if len(s.rest) == 0 || s.rest[0] != char {
		return false
	}
	s.rest = s.rest[1:]
	for len(s.rest) > 0 && s.rest[0] == ' ' {
		s.rest = s.rest[1:]
	}
	return true
}

func (s *scanner) word(word string) bool {
	if len(s.rest) < len(word) || string(s.rest[:len(word)]) != word {
		return false
	}
	s.rest = s.rest[len(word):]
	return true
}

func (s *scanner) text() []byte {
	if rest := s.rest; len(rest) > 0 && rest[0] == '"' {
		for i := 1; i < len(rest) && rest[i] >= ' '; i++ {
			if rest[i] == '"' {
				s.rest = rest[i+1:]
				return rest[1:i]
			}
		}
	}
	s.failed = true
	return nil
}

func (s *scanner) integer() (value whole) {
	rest, digits := s.rest, 0
	for ; digits < len(rest) && rest[digits]-'0' <= 9; digits++ {
		value = value*10 + whole(rest[digits]-'0')
	}
	s.failed = s.failed || digits == 0 || digits > 18 || (digits > 1 && rest[0] == '0')
	s.rest = rest[digits:]
	return value
}

func (s *scanner) skipValue() {
	switch {
	case len(s.rest) > 0 && s.rest[0]-'0' <= 9:
		s.integer()
	case s.take('['):
		if s.take(']') {
			return
		}
		for more := true; more; more = s.take(',') {
			s.text()
		}
		s.failed = s.failed || !s.take(']')
	case s.word("null"), s.word("true"), s.word("false"):
	default:
		s.text()
	}
}
