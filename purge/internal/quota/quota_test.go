package quota

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func read(t *testing.T, text string) ([]Rule, error) {
	file := filepath.Join(t.TempDir(), "quota.cfg")
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return Read(file)
}

func TestLines(t *testing.T) {
	for text, want := range map[string]Rule{
		"\ufeff# who\r\n\r\n  /a/\t1k  \r\n": {"/a", 1024},
		"\xff\xfe/\x00a\x00 \x000\x00":       {"/a", 0},
		"# caf\xe9\n//a 1 GB # why":          {"/a", 1e9},
		"/a 2k#why":                          {"/a", 2048},
		"/a b#c/* 5":                         {"/a b#c/*", 5},
		`"/run 2024" 5m # why`:               {"/run 2024", 5 << 20},
		"/ 1t":                               {"/", 1 << 40},
	} {
		if rules, err := read(t, text); err != nil || len(rules) != 1 || rules[0] != want {
			t.Errorf("%q: got %v, %v", text, rules, err)
		}
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	for line, want := range map[string]string{
		"/a":         "expected a directory and a size",
		"/a # 10G":   "expected a directory and a size",
		"/a -1":      "not a size",
		"/a 10G 20G": "two sizes",
		"a 1":        "must start with /",
		"/a/** 1":    "** has no meaning",
		"/a[ 1":      "bad wildcard",
		`"/a 1`:      "closing quote",
		"/caf\xe9 1": "not UTF-8",
		"/first/ 2":  "on line 1",
	} {
		if _, err := read(t, "/first 1\n\n"+line); err == nil || !strings.Contains(err.Error(), "quota.cfg:3: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", line, err)
		}
	}
}
