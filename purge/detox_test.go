package purge_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"pfcfs/purge"
)

func used(e *entry, daysAgo time.Duration, accesses int64) *entry {
	e.Created, e.LastAccess, e.Accesses = noon.Add(-daysAgo*day), noon.Add(-daysAgo*day), accesses
	return e
}

func datasets() *model {
	m := newModel(ssd(1000 * gb))
	used(m.add(0, "/never/0", 100*gb), 20, 0) // 20 - 200/100 = 18
	used(m.add(0, "/never/1", 100*gb), 5, 0)
	used(m.add(0, "/loved/0", 10*gb), 30, 200) // 30 - 200/10 - 10/100 = 9.9
	used(m.add(0, "/once/0", 25*gb), 40, 25)   // 19 - 50/50 - 50/100 = 17.5
	used(m.add(0, "/once/1", 25*gb), 19, 25)
	used(m.add(0, "/once/tiny/0", gb/1000), 15, 2) // 15 - 2/1 = 13
	return m
}

func detox(nominal int64, weight float64) purge.Options {
	return purge.Options{Chain: []string{"detox"}, DetoxWeight: weight, Limits: []purge.Limits{{Nominal: nominal, Max: nominal}}}
}

func ranks(report purge.Report) string {
	var ranks []string
	for _, removal := range report.Removed {
		rank, _, _ := strings.Cut(strings.TrimPrefix(removal.Reason, "dataset "), ";")
		ranks = append(ranks, strings.Replace(rank, " has rank ", "=", 1))
	}
	return strings.Join(slices.Compact(ranks), " ")
}

func TestDetoxRanks(t *testing.T) {
	for weight, want := range map[float64]string{
		0:     "/never=18.00 /once=17.50 /once/tiny=13.00 /loved=9.90",
		0.001: "/never=19.80 /once=17.95 /once/tiny=13.00 /loved=9.99",
		0.1:   "/once=13.00 /once/tiny=13.00 /loved=9.00 /never=0.00",
	} {
		m := datasets()
		if got := ranks(cycle(t, m, newPurger(t, m, detox(1, weight)))); got != want {
			t.Errorf("weight %v: %s", weight, got)
		}
	}
}

func TestDetoxTakesWholeDatasetsAndSparesLastCopies(t *testing.T) {
	expect(t, datasets(), detox(259*gb, 0), "detox:/never/0 detox:/never/1")
	m := datasets()
	m.files["/never/1"].lastCopy = true
	expect(t, m, detox(259*gb, 0), "detox:/once/0 detox:/once/1")
}

func TestDetoxRankIsTheMeanOverTiers(t *testing.T) {
	m := newModel(hdd(1000*gb), ssd(1000*gb))
	used(m.add(0, "/d/0", 100*gb), 10, 0) // 10 - 1
	used(m.add(1, "/d/1", 300*gb), 30, 0) // 30 - 3
	if got := ranks(expect(t, m, detox(1, 0), "detox:/d/0")); got != "/d=18.00" {
		t.Error(got)
	}
}
