package purge_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"pfcfs/purge"
)

func TestColdFilesGoWithoutPressure(t *testing.T) {
	m := newModel(ssd(1000), hdd(1000))
	m.add(0, "/both", 10)
	m.add(1, "/both", 10).LastAccess = noon.Add(-31 * day)
	m.add(0, "/just", 10).LastAccess = noon.Add(-30 * day)
	report := expect(t, m, purge.Options{ColdAge: 30 * day}, "cold:/both")
	if report.Bytes != 20 || report.Removed[0].Reason != "idle for more than 30d" {
		t.Errorf("report: %+v", report)
	}
}

func TestQuotas(t *testing.T) {
	for name, c := range map[string]struct{ file, want string }{
		"oldest first":             {"/user 450", "quota:/user/ann/0 quota:/user/ann/1"},
		"zero empties":             {"/user/bob 0", "quota:/user/bob/0 quota:/user/bob/1"},
		"on component boundaries":  {"/use 0\n/user/an 0", ""},
		"each match has its own":   {"/user/* 100", "quota:/user/bob/0 quota:/user/ann/0 quota:/user/ann/1 quota:/user/ann/2"},
		"a name beats a wildcard":  {"/user/* 100\n/user/ann 1k", "quota:/user/bob/0"},
		"nested excess count once": {"/user 400\n/user/bob 100", "quota:/user/bob/0 quota:/user/ann/0"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(ssd(10000))
			m.fill(0, "/user/ann", 4, 100)
			m.fill(0, "/user/bob", 2, 100)
			expect(t, m, purge.Options{QuotaFile: writeFile(t, "quota.cfg", c.file)}, c.want)
		})
	}
}

func TestLRUCoversOnlyWhatThePluginsLeft(t *testing.T) {
	m := newModel(ssd(1000))
	m.fill(0, "/a", 9, 100)
	m.add(0, "/b/0", 100)
	expect(t, m, purge.Options{Chain: []string{"quota"}, QuotaFile: writeFile(t, "quota.cfg", "/b 0")}, "quota:/b/0 lru:/a/0")
}

func TestABadFileLeavesTheOldRules(t *testing.T) {
	m := newModel(ssd(1000))
	m.fill(0, "/a", 3, 100)
	options := purge.Options{QuotaFile: writeFile(t, "quota.cfg", "/* 300")}
	p := newPurger(t, m, options)
	rewrite := func(text string) error {
		if err := os.WriteFile(options.QuotaFile, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		return p.Reconfigure(options)
	}
	if err := rewrite("/a 0\n\n/b plenty"); err == nil || !strings.Contains(err.Error(), "quota.cfg:3:") {
		t.Errorf("error: %v", err)
	}
	if got := fmt.Sprint(p.Quotas()); got != "[{/a /* 300 300}]" || cycle(t, m, p).Files != 0 {
		t.Errorf("quotas: %s", got)
	}
	if err := rewrite("/a 200"); err != nil || removals(cycle(t, m, p)) != "quota:/a/0" {
		t.Errorf("the new quota is not in force: %v", err)
	}
}

func TestCheckNamesTheFault(t *testing.T) {
	for want, options := range map[string]purge.Options{
		`unknown plugin "lfu"`:         {Chain: []string{"lfu"}},
		"/no/such/plugin":              {Chain: []string{"exec:/no/such/plugin"}},
		`unknown lot policy "all"`:     {LotPolicies: []string{"all"}},
		"/no/such/quota":               {QuotaFile: "/no/such/quota"},
		"negative":                     {Interval: -1},
		"above its absolute age":       {SweepAge: day, SweepShortAge: 2 * day},
		"tier 2: files: base":          limits(purge.Limits{}, purge.Limits{Base: 9, Max: 8}),
		"tier 1: the watermark 1.5":    limits(purge.Limits{InodeHigh: 1.5}),
		"more than the tier's size of": limits(purge.Limits{Max: 1001}),
	} {
		if err := options.Check(1000); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestReportsAreBounded(t *testing.T) {
	m := newModel(ssd(1e9))
	for i := range 10250 {
		name := fmt.Sprintf("/a/%05d", i)
		m.files[name] = &entry{on: map[int]int64{0: 1}}
		m.files[name].Path, m.files[name].Pinned = name, i < 200
	}
	p := newPurger(t, m, purge.Options{ColdAge: day})
	report, _ := p.Cycle(t.Context(), true)
	if report.Files != 10050 || len(report.Removed) != 10000 || report.Omitted != 50 || len(report.Kept) != 100 {
		t.Errorf("%d files, %d listed, %d omitted, %d kept", report.Files, len(report.Removed), report.Omitted, len(report.Kept))
	}
	for i := range 10100 {
		delete(m.files, fmt.Sprintf("/a/%05d", i))
	}
	cycle(t, m, p)
	if recent := p.Recent(); len(recent) != 1 || len(recent[0].Removed) != 100 || recent[0].Omitted != 50 || p.Totals().Files["cold"] != 150 {
		t.Errorf("recent: %d reports; totals %+v", len(recent), p.Totals())
	}
}
