package config

import (
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// documentedKey is a row of a table in the reference.
type documentedKey struct {
	table, key, example string
	reloads             bool
}

var (
	heading = regexp.MustCompile("^## (?:`\\[+(\\w+)\\]+`|(Top level|Credentials))")
	row     = regexp.MustCompile("^\\| `([a-z0-9_.]+)` \\| `([^`]+)` \\|[^|]+\\| (yes|no) \\|")
)

func reference(t *testing.T) (text string, keys []documentedKey) {
	t.Helper()
	data, err := os.ReadFile("../../../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	var tables []string
	for line := range strings.Lines(string(data)) {
		if match := heading.FindStringSubmatch(line); match != nil {
			if tables = []string{match[1]}; match[2] == "Credentials" {
				tables = []string{"origin", "forward"}
			}
		} else if match := row.FindStringSubmatch(line); match != nil {
			for _, table := range tables {
				keys = append(keys, documentedKey{table, match[1], match[2], match[3] == "yes"})
			}
		}
	}
	return string(data), keys
}

func TestReferenceListsEveryKey(t *testing.T) {
	doc, top, err := parse("f", "/", []byte("[[origin]]\n[[tier]]"))
	if err != nil {
		t.Fatal(err)
	}
	new(Config).readTop(top)
	known := map[string]bool{}
	for _, table := range doc.tables {
		name := strings.ReplaceAll(table.name, "[1]", "")
		delete(known, name) // a table is not a key
		for _, key := range table.known {
			known[join(name, key)] = true
		}
	}
	var documented []string
	_, keys := reference(t)
	for _, k := range keys {
		documented = append(documented, join(k.table, k.key))
	}
	slices.Sort(documented)
	same(t, "documented keys", documented, slices.Sorted(maps.Keys(known)))
}

// Each example must load, change the configuration, and be taken up by a
// reload or listed as needing a restart, as the reference says.
func TestReferenceExamplesTakeEffect(t *testing.T) {
	dir := t.TempDir()
	mustLoad(t, dir, "", Flags{})
	if err := os.WriteFile(dir+"/etc/lots.json", []byte("[]"), 0o644); err != nil {
		t.Fatal(err)
	}
	headers := map[string]string{"": "", "origin": "[[origin]]\n", "tier": "[[tier]]\n"}
	text, keys := reference(t)
	for _, k := range keys {
		header, special := headers[k.table]
		if !special {
			header = "[" + k.table + "]\n"
		}
		name := join(k.table, k.key)
		before, after := mustLoad(t, dir, header, Flags{}), mustLoad(t, dir, header+k.key+" = "+k.example, Flags{})
		if reflect.DeepEqual(before, after) {
			t.Errorf("%s = %s changes nothing", name, k.example)
		}
		merged, restart := before.Reloaded(after)
		if reflect.DeepEqual(merged, after) != k.reloads || (len(restart) == 0) != k.reloads {
			t.Errorf("%s: the reference says reloads=%v; a reload asks for a restart for %q", name, k.reloads, restart)
		}
	}
	blocks := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(text, -1)
	if len(blocks) == 0 {
		t.Error("the reference has no whole example")
	}
	for _, block := range blocks {
		mustLoad(t, dir, block[1], Flags{})
	}
}
