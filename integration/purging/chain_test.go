package purging

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pfcfs/integration/internal/rig"
)

func TestColdFilesGoOnTheInterval(t *testing.T) {
	s := newSite(t, rig.Options{Config: config("", `cold_age = "30d"`)}, "f")
	s.read("f")
	s.expectPurge("")
	s.Options.Config = "[purge]\ninterval = \"50ms\"\ncold_age = \"1ms\""
	s.WriteConfig()
	s.MustRun("reload", s.Dir)
	s.expectCached([]string{"f"})
}

func TestQuotasFollowReloadAndSIGHUP(t *testing.T) {
	files := slices.Concat(series("user/ann", 3), series("user/bob", 2))
	s := newSite(t, rig.Options{
		Config: config("", `quota_file = "quota.cfg"`),
		Files:  map[string]string{"quota.cfg": "\ufeff# two files each\r\n/user/* 512k\r\n"},
	}, files...)
	s.read(files...)

	quotas := filepath.Join(s.Root, "quota.cfg")
	rig.WriteFile(t, quotas, []byte("/user 0\n/user/bob lots\n"))
	if result := s.Run("reload", s.Dir); result.Code != 1 || !strings.Contains(result.Stderr, "quota.cfg:2:") {
		t.Errorf("reload of a bad file: %v", result)
	}
	s.Daemon().Signal(syscall.SIGHUP)
	if report := s.expectPurge("quota:/user/ann/0"); !strings.Contains(report.Removed[0].Reason, "quota of 512.0 KiB") {
		t.Errorf("reason: %s", report.Removed[0].Reason)
	}

	rig.ReplaceFile(t, quotas, []byte("/user 512k\n/user/bob 256k\n"))
	s.Daemon().Signal(syscall.SIGHUP)
	rig.Eventually(t, "the new quotas are in force", func() bool { return s.purge("--dry-run").Files > 0 })
	s.expectPurge("quota:/user/bob/0 quota:/user/ann/1")
	s.expectCached(files, "user/ann/2", "user/bob/1")
}

func TestDetoxTakesAWholeDatasetWhereLRUWouldNot(t *testing.T) {
	files := slices.Concat(series("loved", 2), series("once", 3))
	s := newSite(t, rig.Options{}, files...)
	s.read("loved/0", "loved/1", "loved/0", "loved/1", "loved/0", "loved/1")
	s.read(files[2:]...)
	s.Options.SSDConfig = `files = { nominal = "1MiB", max = "1MiB" }` // one file too many
	s.reconfigure(`chain = ["detox", "lru"]`)
	s.expectCached(files, "loved/0", "loved/1")
}

func TestProgramsChooseAndFailuresDoNotStopTheChain(t *testing.T) {
	files := slices.Concat(series("a", 2), series("b", 2))
	s := newSite(t, rig.Options{}, files...)
	s.read(files...)
	s.MustRun("pin", s.Path("b/0"))
	var chain []string
	for _, script := range []struct{ name, text string }{
		{"crash", "kill -KILL $$"},
		{"nonsense", "echo 42"},
		{"good", `grep -q '"m_dir_name":"b"' && echo '[{"dir": "/a", "bytes": 1}, {"file": "/b/0"}, {"file": "/b/1"}]'`},
	} {
		// A descriptor that this process had open for writing could make the exec fail.
		file := filepath.Join(s.Root, script.name)
		rig.WriteFile(t, file+".txt", []byte("#!/bin/sh\n"+script.text+"\n"))
		if result := rig.Exec(t, "install", file+".txt", file); result.Code != 0 {
			t.Fatal(result)
		}
		chain = append(chain, `"exec:`+script.name+`"`)
	}
	s.reconfigure("plugin_timeout = \"1m\"\nchain = [" + strings.Join(chain, ", ") + "]")
	good := "exec:" + filepath.Join(s.Root, "good")
	report := s.expectPurge(good + ":/a/0 " + good + ":/b/1")
	if len(report.Steps) != 3 || report.Steps[0].Error == "" || report.Steps[1].Error == "" || report.Kept[0].Path != "/b/0" {
		t.Errorf("report: %+v", report)
	}

	if result := rig.Exec(t, "sh", "-c", `printf '#!/bin/sh\nsleep 600\n' > "$0" && chmod +x "$0"`, filepath.Join(s.Root, "hang")); result.Code != 0 {
		t.Fatal(result)
	}
	s.reconfigure("plugin_timeout = \"100ms\"\ncold_age = \"1ms\"\nchain = [\"exec:hang\", \"cold\"]")
	if report := s.expectPurge("cold:/a/1"); report.Steps[0].Error == "" {
		t.Errorf("report: %+v", report)
	}
}

func TestTheSafetyNetRemovesOrphansAndCorrectsTheAccounting(t *testing.T) {
	s := newSite(t, rig.Options{}, "lost", "kept")
	s.read("lost")
	var lost string
	for lost = range s.dataFiles() {
	}
	s.read("kept")
	// The same data under an id that the index has never had.
	orphan := filepath.Join(filepath.Dir(lost), "0000"+filepath.Base(lost)[4:])
	if err := os.Rename(lost, orphan); err != nil {
		t.Fatal(err)
	}
	found, usage := s.purge("--sweep").Sweep, s.du("")
	if len(s.dataFiles()) != 1 || usage.Files != 1 || usage.Bytes != fileSize {
		t.Errorf("after %+v the disk has %v and du says %+v", found, s.dataFiles(), usage)
	}
	s.read("kept", "lost")

	s.reconfigure("sweep_interval = \"50ms\"\nsweep_age = \"1ms\"")
	s.expectCached([]string{"lost", "kept"})
}
