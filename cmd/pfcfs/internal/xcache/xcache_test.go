package xcache

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"pfcfs/cmd/pfcfs/internal/config"
	"pfcfs/purge"
)

// machine copies testdata to a directory that stands for the root of the cache's machine.
func machine(t testing.TB) (root string, options Options) {
	root = t.TempDir()
	if err := os.CopyFS(root, os.DirFS("testdata")); err != nil {
		t.Fatal(err)
	}
	return root, Options{Name: "x.cfg", Locate: func(name string) string { return filepath.Join(root, filepath.Clean("/"+name)) }}
}

// load reads a result as `config check` does.
func load(t testing.TB, root string, result Result) config.Config {
	t.Helper()
	name := filepath.Join(root, "result.toml")
	if err := os.WriteFile(name, []byte(result.Config), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := config.Load(config.Flags{Dir: root, File: name})
	if err != nil {
		t.Fatalf("%v in:\n%s", err, result.Config)
	}
	return c
}

func sample(t testing.TB) string {
	text, err := os.ReadFile("testdata/xcache.cfg")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestASitesConfiguration(t *testing.T) {
	root, options := machine(t)
	result, err := Convert(sample(t), options)
	if err != nil {
		t.Fatal(err)
	}
	c := load(t, root, result)
	var lines []int
	for _, note := range result.Notes {
		lines = append(lines, note.Line)
	}
	for what, pair := range map[string][2]any{
		"origin":   {fmt.Sprint(c.Origin.Sources[0].Path, c.Origin.Sources[0].URLs), "/store[root://redirector.example.org:1094//store]"},
		"dir":      {c.Tiers[0].Dir, root + "/srv/xcache/pfcfs"},
		"limits":   {c.Tiers[0].Limits, purge.Limits{Low: purge.Mark{Fraction: 0.9}, High: purge.Mark{Fraction: 0.95}, Base: 1 << 40, Nominal: 7 << 40, Max: 8 << 40}},
		"sizes":    {[]int64{c.Cache.BlockSize, c.Cache.Memory}, []int64{512 << 10, 4 << 30}},
		"modes":    {fmt.Sprint(c.Cache.Prefetch, " ", c.Cache.VerifyAlways), "off true"},
		"times":    {[]time.Duration{c.Purge.Interval, c.Purge.ColdAge, c.Monitor.SnapshotInterval}, []time.Duration{5 * time.Minute, 720 * time.Hour, 10 * time.Minute}},
		"snapshot": {fmt.Sprint(c.Monitor.SnapshotDepth, c.Monitor.SnapshotFile), "3" + root + "/srv/xcache/DirStat.json"},
		"quota":    {c.Purge.QuotaFile, root + "/quota.cfg"},
		"no_cache": {c.Cache.Rules.NoCache, []string{"/store/tmp/*", `/store/*/\{a\}.log`}},
		"notes":    {lines, []int{2, 3, 4, 5, 16, 21}},
	} {
		if !reflect.DeepEqual(pair[0], pair[1]) {
			t.Errorf("%s: got %v, want %v", what, pair[0], pair[1])
		}
	}
}

// forms pairs a configuration with what its result must hold.
var forms = [][2]string{
	{"pfc.diskusage 0.95 0.90", "watermarks = ['0.9', '0.95']"},
	{"pfc.diskusage 2T 1500g sleep 5m", "watermarks = ['1500GiB', '2TiB']"},
	{"pfc.diskusage 0.5 1t", "watermarks = ['0.5', '1TiB']"},
	{"oss.localroot /\npfc.diskusage 0.9 0.95 files 0.5 0.6 0.7", "files = {base = '"},
	{"oss.localroot /absent\npfc.diskusage 0.9 0.95 files 0.5 0.6 0.7", "give files in sizes"},
	{"oss.space data /d1\noss.space data /d2\noss.space meta /m\npfc.spaces data meta\npfc.diskusage 2t 4t", "/d2/pfcfs'\nwatermarks = ['1TiB', '2TiB']"},
	{"pss.origin a.example 1095", "'root://a.example:1095//'"},
	{"pss.origin a.example+:1094", "the + is dropped"},
	{"pss.origin https://a.example/base\nall.export /x/y\nall.export /x", "path = '/x'\nurls = ['https://a.example/base/x']\n\n[[tier]]"},
	{"pss.origin =\npss.permit / *.example.org", "allowed_hosts = ['*.example.org']"},
	{"pss.origin =", "forwarding needs a list"},
	{"pfc.prefetch 10", "prefetch = 'auto'"},
	{"pfc.blocksize 64m\npfc.ram 128m", "block_size = '16MiB'\nmemory = '256MiB'"},
	{"pfc.blocksize 5000", "block_size = '8KiB'"},
	{"pfc.cschk nonet uvkeep lru", "uvkeep: pfcfs has no such setting"},
	{"pfc.purgelib /usr/lib64/libXrdPurgeLotMan.so /lots ded del", "lot_policies = ['ded', 'del']"},
	{"pfc.purgelib libXrdPfcPurgeQuota absent", "set purge.quota_file once"},
	{"pfc.decisionlib libXrdBlacklistDecision.so absent", "put its patterns in no_cache"},
	{"pfc.trace warning # why not", "log_level = 'warn'"},
	{"set a=2\nset b = ${a}g\npfc.ram $(b)", "memory = '2GiB'"},
	{"set a = $RAM\npfc.ram $a", "line 2, pfc.ram: $a has no value"},
	{"if exec cmsd\npfc.ram 1g\nelse if *.example.org exec xrootd\npfc.ram 2g\nelse\npfc.ram 3g\nfi", "memory = '2GiB'"},
	{"if other.example\npfc.ram 1g\nelse\npfc.ram 3g\nfi", "memory = '3GiB'"},
	{"if named xcache\npfc.ram 1g\nelse\npfc.ram 3g\nfi", "line 4, pfc.ram: the condition on line 1 needs --instance"},
}

func TestFormsOfDirectives(t *testing.T) {
	root, options := machine(t)
	options.Host = "cache.example.org"
	for _, form := range forms {
		result, err := Convert(form[0], options)
		if err != nil || !strings.Contains(result.Config, form[1]) {
			t.Errorf("%q: want %q, got %v:\n%s", form[0], form[1], err, result.Config)
		}
		load(t, root, result)
	}
}

func TestBadInputIsRefusedWithItsLine(t *testing.T) {
	_, options := machine(t)
	for text, want := range map[string]string{
		"":                                    "not an XCache configuration",
		"[[origin]]":                          "x.cfg:1: ",
		"\npfc.ram 4 g":                       `x.cfg:2: pfc.ram: unexpected "g"`,
		"pfc.ram lots":                        "not a size",
		"pfc.diskusage 0.9":                   "the high watermark is missing",
		"pfc.diskusage 90 95":                 "a fraction from 0 to 1",
		"pfc.diskusage 0,9 0,95":              "a fraction from 0 to 1",
		"pfc.diskusage .9 .95 files 3g 2g 1g": "rising order",
		"pss.origin ftp://a.example":          "unknown scheme",
		"oss.localroot /caf\xe9\npfc.ram 1g":  "save the file as UTF-8",
		"pfc.ram 1g\nif exec xrootd":          "x.cfg:2: this if has no fi",
		strings.Repeat("pfc.ram 1g\n", 1001):  "more than 1000 directives",
		"set a = x\n" + strings.Repeat("set a = $a$a\n", 60): "longer than",
	} {
		if _, err := Convert(text, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: want %q, got %v", text, want, err)
		}
	}
}

func FuzzEveryResultLoads(f *testing.F) {
	f.Add(sample(f))
	for _, form := range forms {
		f.Add(form[0])
	}
	root, options := machine(f)
	f.Fuzz(func(t *testing.T, text string) {
		if result, err := Convert(text, options); err == nil {
			load(t, root, result)
		}
	})
}
