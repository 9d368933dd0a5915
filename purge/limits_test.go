package purge_test

import (
	"fmt"
	"testing"
	"time"

	"pfcfs/monitor"
	"pfcfs/purge"
)

func TestCachedBytesAboveMaxComeDownToNominal(t *testing.T) {
	m := newModel(ssd(1000))
	m.fill(0, "/a", 19, 50)
	expect(t, m, purge.Options{}, "") // 950 is max itself
	m.add(0, "/a/last", 10)
	expect(t, m, purge.Options{}, "lru:/a/0 lru:/a/1 lru:/a/2") // 960 - 150 <= 850
	expect(t, m, limits(purge.Limits{Base: 100, Nominal: 720, Max: 800}), "lru:/a/3 lru:/a/4")
}

func TestWatermarks(t *testing.T) {
	fraction := func(f float64) purge.Mark { return purge.Mark{Fraction: f} }
	for name, c := range map[string]struct {
		limits purge.Limits
		want   int64
	}{ // 760 of others and 200 of ours are 960 of 1000
		"default":                {purge.Limits{}, 60},
		"at high":                {purge.Limits{Low: fraction(0.5), High: fraction(0.96)}, 0},
		"high first":             {purge.Limits{Low: fraction(0.95), High: fraction(0.88)}, 80},
		"sizes":                  {purge.Limits{Low: purge.Mark{Bytes: 840}, High: purge.Mark{Bytes: 900}}, 120},
		"below nominal":          {purge.Limits{Base: 20, Nominal: 190, Max: 300}, 60},
		"not below base":         {purge.Limits{Base: 160, Nominal: 190, Max: 300}, 40},
		"not a file below base":  {purge.Limits{Base: 170, Nominal: 190, Max: 300}, 20},
		"the larger need counts": {purge.Limits{Nominal: 100, Max: 150}, 100},
	} {
		m := newModel(onDisk(ssd(500), 1000, 760))
		m.fill(0, "/a", 10, 20)
		if got := cycle(t, m, newPurger(t, m, limits(c.limits))).Bytes; got != c.want {
			t.Errorf("%s: freed %d, want %d", name, got, c.want)
		}
	}
}

func TestInodePressure(t *testing.T) {
	disk := onDisk(ssd(1000), 1e6, 0)
	disk.Inodes, disk.InodesUsed = 100, 86
	m := newModel(disk)
	m.fill(0, "/a", 9, 1)
	expect(t, m, purge.Options{}, "")
	m.add(0, "/a/9", 1)
	expect(t, m, purge.Options{}, "lru:/a/0 lru:/a/1 lru:/a/2 lru:/a/3 lru:/a/4 lru:/a/5") // 96 to 90
}

func TestAvailableBytesWaitForTheStartupThreshold(t *testing.T) {
	second := onDisk(hdd(500), 1000, 0)
	second.Device, second.Online = 3, false
	m := newModel(onDisk(hdd(500), 1000, 600), second)
	m.fill(0, "/a", 4, 50)
	options := limits(purge.Limits{Available: 300, Startup: 2000})
	expect(t, m, options, "")
	m.disks[1].Online = true
	expect(t, m, options, "lru:/a/0 lru:/a/1") // 200 are free
}

func TestLaggingPollsFreeNothingTwice(t *testing.T) {
	m := newModel(onDisk(ssd(500), 1000, 760))
	m.fill(0, "/a", 10, 20)
	m.stale = m.Disks()
	now := noon
	p := newPurger(t, m, purge.Options{PollPeriod: time.Minute, Now: func() time.Time { return now }})
	for _, step := range []struct {
		after time.Duration
		want  int64
	}{{0, 60}, {time.Second, 0}, {58 * time.Second, 0}, {2 * time.Second, 60}} { // by then the figure is believed
		now = now.Add(step.after)
		if got := cycle(t, m, p).Bytes; got != step.want {
			t.Errorf("at %v: freed %d, want %d", now.Sub(noon), got, step.want)
		}
	}
}

func TestDirectoriesOnOneFileSystemShareItsNeed(t *testing.T) {
	m := newModel(onDisk(ssd(500), 1000, 760), onDisk(ssd(500), 1000, 760))
	for i := range 10 {
		m.add(i%2, fmt.Sprint("/a/", i), 20)
	}
	if report := expect(t, m, purge.Options{}, "lru:/a/0 lru:/a/1 lru:/a/2"); len(report.Needs) != 1 {
		t.Errorf("needs: %+v", report.Needs)
	}
}

func TestDemotionOnOneFileSystemFreesNoDiskSpace(t *testing.T) {
	below := onDisk(hdd(500), 1000, 760)
	below.Device = 1
	m := newModel(onDisk(ssd(500), 1000, 760), below)
	m.fill(0, "/a", 10, 20)
	expect(t, m, purge.Options{}, "lru:/a/0 lru:/a/1 lru:/a/2")
	if disks := m.Disks(); disks[0].Used != 900 || disks[1].Cached != 0 {
		t.Errorf("the files were moved, not evicted: %+v", disks)
	}
}

func TestTheHDDMakesRoomBeforeTheSSDDemotes(t *testing.T) {
	m := newModel(ssd(1000), hdd(1000))
	m.fill(1, "/old", 9, 100)
	m.fill(0, "/new", 10, 100)
	// The SSD must lose 150, which the HDD's 100 of room cannot take.
	report := expect(t, m, purge.Options{}, "lru:/old/0 lru:/new/0 lru:/new/1")
	if _, held := m.File(1, "/new/0"); !held || report.Removed[0].Demoted || !report.Removed[1].Demoted {
		t.Errorf("removals: %+v", report.Removed)
	}
}

func TestTheHDDMakesRoomForAWholeFile(t *testing.T) {
	m := newModel(ssd(1000), hdd(1000))
	m.fill(1, "/old", 8, 100)
	m.fill(0, "/new", 2, 500)
	expect(t, m, purge.Options{}, "lru:/old/0 lru:/old/1 lru:/old/2 lru:/new/0")
}

func TestAWaitingWriterGetsRoomInATinyCache(t *testing.T) {
	disk := ssd(400)
	disk.Wanted = 300
	m := newModel(disk)
	m.fill(0, "/a", 3, 100) // below nominal
	expect(t, m, purge.Options{}, "lru:/a/0 lru:/a/1")
}

func TestProtectedFilesAreSkippedAndReported(t *testing.T) {
	m := newModel(ssd(400))
	m.add(0, "/open", 100).Open = true
	m.add(0, "/pinned", 100).Pinned = true
	m.add(0, "/last", 150).lastCopy = true
	m.add(0, "/plain", 50)
	report := expect(t, m, purge.Options{}, "lru:/plain")
	if got := fmt.Sprint(report.Kept); report.Shortfall != 10 || got != "[{/open open} {/pinned pinned} {/last protected}]" {
		t.Errorf("shortfall %d, kept %s", report.Shortfall, got)
	}
}

func TestMarksFillInDefaultsAroundWhatIsGiven(t *testing.T) {
	for given, want := range map[purge.Limits][3]int64{
		{}:             {0, 850, 950},
		{Max: 500}:     {0, 450, 500},
		{Nominal: 980}: {0, 980, 980},
		{Base: 900}:    {900, 900, 950},
		{Max: 5000}:    {0, 850, 1000},
	} {
		marks := newPurger(t, newModel(monitor.Disk{Capacity: 1000}), limits(given)).Marks()[0]
		if got := [3]int64{marks.Base, marks.Nominal, marks.Max}; got != want {
			t.Errorf("%+v: got %v, want %v", given, got, want)
		}
	}
}

func TestParseMark(t *testing.T) {
	for text, want := range map[string]purge.Mark{"0.9": {Fraction: 0.9}, " 50 %": {Fraction: 0.5}, "1": {Fraction: 1}, "2g": {Bytes: 2 << 30}, "5000000": {Bytes: 5e6}} {
		if got, err := purge.ParseMark(text); got != want || err != nil {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "90", "1.5", "120%", "-0.1", "NaN", "0,9"} {
		if got, err := purge.ParseMark(text); err == nil {
			t.Errorf("%q was read as %+v", text, got)
		}
	}
}
