package lots

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pfcfs/monitor"
)

func read(t *testing.T, text string) (*Set, error) {
	file := filepath.Join(t.TempDir(), "lots.json")
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return Read(file)
}

// leaf has two parents, which are both children of site.
const diamond = `[
{"lot_name": "site", "parents": ["site"], "children": ["right"], "paths": [{"path": "/store", "recursive": true}]},
{"lot_name": "left", "parents": ["site"], "paths": [{"path": "/store/cms/", "recursive": true},
  {"path": "/store/cms/tmp", "recursive": true, "exclude": true}, {"path": "/store/cms/tmp/keep", "recursive": true},
  {"path": "/store/cms/top", "exclude": true}], "management_policy_attrs": {"dedicated_GB": 0.25}},
{"lot_name": "right", "paths": [{"path": "/store/flat", "recursive": false}, {"path": "/store"}]},
{"lot_name": "leaf", "parents": ["left", "right"], "paths": [{"path": "/leaf", "recursive": true}]}]`

var owners = map[string]string{
	"/": "default", "/storehouse": "default", "/store": "right", "/store/x": "site", "/store/cmsx": "site",
	"/store/cms": "left", "/store/cms/x/y": "left", "/store/cms/tmp": "site", "/store/cms/tmp/x": "site", "/store/cms/tmp/keep/x": "left",
	"/store/cms/top": "site", "/store/cms/top/x": "left", "/store/flat": "right", "/store/flat/x": "site", "/leaf/x": "leaf",
}

func TestOwnersAndTotals(t *testing.T) {
	set, err := read(t, "\ufeff"+strings.ReplaceAll(diamond, "\n", "\r\n"))
	if err != nil {
		t.Fatal(err)
	}
	for dir, want := range owners {
		if got := set.Owner(dir).Name; got != want {
			t.Errorf("%s belongs to %s, want %s", dir, got, want)
		}
	}
	usage := set.Measure(func(dir string) (held monitor.Holding) { // a file of 10 bytes in each of the directories
		for other := range owners {
			if strings.HasPrefix(path.Join(other, "f"), strings.TrimSuffix(dir, "/")+"/") {
				held.Bytes, held.Files = held.Bytes+10, held.Files+1
			}
			if other == dir {
				held.OwnBytes, held.OwnFiles = 10, 1
			}
		}
		return held
	})
	var got []string
	for lot, held := range usage {
		got = append(got, fmt.Sprint(lot.Name, *held))
	}
	slices.Sort(got)
	if want := "[default{20 2 20 2} leaf{10 1 10 1} left{50 5 40 4} right{30 3 20 2} site{130 13 60 6}]"; fmt.Sprint(got) != want {
		t.Errorf("usage %v, want %s", got, want)
	}
	if dedicated := set.Owner("/store/cms").Dedicated; dedicated != 250_000_000 {
		t.Errorf("0.25 GB is %d bytes", dedicated)
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	const attributes = `{"lot_name": "b", "management_policy_attrs": `
	for second, want := range map[string]string{
		`{"lot_name": "b"},`:                        ":3: not valid JSON",
		"{\"lot_name\": \"b\",\n\"size\": 1}":       `:3: unknown key "size"`,
		attributes + "\n{\"dedicated_GB\": \"5\"}}": ":3: management_policy_attrs.dedicated_GB cannot be a JSON string",
		`7`:                                   ":2: a lot must be an object",
		`{}`:                                  ":2: this lot has no lot_name",
		`{"lot_name": "a"}`:                   `:2: lot "a" is already defined, on line 1`,
		"{\"owner\": \"\xe9\"}":               ":2: not UTF-8",
		`{"lot_name": "b", "parents": ["z"]}`: `:2: lot "b": its parent "z" is not defined`,
		`{"lot_name": "b", "parents": ["a"], "children": ["a"]}`: `:1: lot "a": its parents form a cycle through "b"`,
		`{"lot_name": "b", "paths": [{"path": "b"}]}`:            "must start with /",
		`{"lot_name": "b", "paths": [{"path": "/a/"}]}`:          `already belongs to lot "a"`,
		attributes + `{"dedicated_GB": null}}`:                   "dedicated_GB is null",
		attributes + `{"opportunistic_GB": -2}}`:                 "opportunistic_GB is -2",
		attributes + `{"expiration_time": 1830000000}}`:          "milliseconds, not seconds",
		strings.Repeat("[", 20000):                               "exceeded max depth",
	} {
		_, err := read(t, `[{"lot_name": "a", "paths": [{"path": "/a"}]},`+"\n"+second+"\n]")
		if err == nil || !strings.Contains(err.Error(), "lots.json:") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v", second, err)
		}
	}
	for _, text := range []string{"", `{"lot_name": "a"}`} {
		if _, err := read(t, text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
