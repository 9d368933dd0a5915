package xrootd

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
)

func TestParseRedirect(t *testing.T) {
	for _, c := range []struct {
		port   int32
		target string
		want   location
	}{
		{1095, "Disk.example?a=b?c", location{address: "disk.example:1095", opaque: "a=b?c"}},
		{0, "disk.example", location{address: "disk.example:1094"}},
		{7, "[::192.0.2.1]", location{address: "192.0.2.1:7"}},
		{7, "[2001:db8::1]", location{address: "[2001:db8::1]:7"}},
		{-1, "roots://me@disk.example:9//b c?d", location{address: "disk.example:9", secure: true, path: "/b c", opaque: "d"}},
		{-1, "root://disk.example/", location{address: "disk.example:1094"}},
	} {
		if got, err := parseRedirect(c.port, c.target); err != nil || got != c.want {
			t.Errorf("%s: got %+v, %v", c.target, got, err)
		}
	}
}

func TestParseListing(t *testing.T) {
	const line = "\n-5 3 16 9 9 9 0644 me us"
	for listing, want := range map[string][]string{
		".\n0 0 0 0\x00": {},
		".\n0 0 0 0\n1 2 3 4" + line + "\ntwo\nlines" + line + "\n.." + line + "\x00": {"1 2 3 4", "two\nlines"},
		".\n0 0 0 0\nunfinished\x00":                    nil,
		".\n0 0 0 0\n" + strings.Repeat("a\n", maxName): nil,
		strings.Repeat("a", 3*maxName):                  nil,
	} {
		got := []string{}
		err := parseListing(strings.NewReader(listing), func(name string, _ *attributes) error {
			got = append(got, name)
			return nil
		})
		if (err != nil) != (want == nil) || err == nil && !slices.Equal(got, want) {
			t.Errorf("%.60q: got %q, %v", listing, got, err)
		}
	}
}

func FuzzListing(f *testing.F) {
	f.Add(".\n0 0 0 0\na\n1 2 16 4\nb\n1 2 19 4 5 6 0755 me us\x00")
	f.Add("a\n..\nb/c\x00")
	f.Fuzz(func(t *testing.T, listing string) {
		_ = parseListing(strings.NewReader(listing), func(name string, a *attributes) error {
			if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") || a != nil && a.size < 0 {
				t.Errorf("yielded %q with %+v", name, a)
			}
			return nil
		})
	})
}

func FuzzText(f *testing.F) {
	for _, seed := range []string{"roots://a@b:1//c?d", "Sr[::10.0.0.1]:1094 mwb:2", "adler32 1a2b", "&P=ztn,0:4096:&P=unix", "1 2 3 4"} {
		f.Add(int32(-1), seed)
	}
	f.Fuzz(func(t *testing.T, port int32, s string) {
		members, _ := parseMembers(s)
		if to, err := parseRedirect(port, s); err == nil {
			members = append(members, member{address: to.address})
			if strings.Contains(to.path, "?") {
				t.Errorf("path %q", to.path)
			}
		}
		for _, m := range members {
			if _, _, err := net.SplitHostPort(m.address); err != nil {
				t.Error(err)
			}
		}
		if sum, err := parseChecksum(s); err == nil && len(sum.Sum) != digestSizes[sum.Algorithm] {
			t.Errorf("checksum %+v", sum)
		}
		if methods := parseMethods(s); len(methods) != strings.Count(s, "&P=") {
			t.Errorf("methods %q", methods)
		}
	})
}

func FuzzFrames(f *testing.F) {
	const limit = 32
	f.Add(slices.Concat(frame(2, statusPartial, []byte("ab")), frame(1, statusWait, numbered(1, "")), frame(2, statusOK, nil)))
	f.Add(frame(0, statusAttention, append(numbered(attentionReply, "\x00\x00\x00\x00"), frame(1, statusRedirect, numbered(1, "a?b"))...)))
	f.Fuzz(func(t *testing.T, received []byte) {
		c := &conn{in: bufio.NewReader(bytes.NewReader(received)), calls: map[uint16]*call{}}
		for _, k := range []*call{c.expect(1, limit), c.expect(2, limit)} {
			data, err := io.ReadAll(k)
			if len(data) > limit || err == nil && k.finished == 0 {
				t.Errorf("%d bytes and %v, finished at %d", len(data), err, k.finished)
			}
		}
	})
}
