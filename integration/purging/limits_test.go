package purging

import (
	"slices"
	"testing"

	"pfcfs/integration/internal/rig"
)

func TestMaxComesDownToNominalInOrderOfUse(t *testing.T) {
	files := series("a", 7)
	s := newSite(t, rig.Options{SSDConfig: `files = { nominal = "1152KiB", max = "1664KiB" }`}, files...) // 4.5 and 6.5 files
	s.read(files[:6]...)
	s.read("a/0")
	s.expectCached(files, files[:6]...)
	s.read("a/6")
	s.expectCached(files, "a/0", "a/4", "a/5", "a/6")
}

// Each of these limits is beyond reach on any disk, so that base alone ends the purge.
func TestPressureOnTheFileSystemStopsAtBase(t *testing.T) {
	for name, limit := range map[string]string{
		"watermarks":      `watermarks = ["2KiB", "1KiB"]`,
		"inodes":          rig.NoWatermarks + "inode_watermarks = [1e-12, 1e-12]",
		"available bytes": `available_bytes = "1000PiB"`,
	} {
		t.Run(name, func(t *testing.T) {
			files := series("a", 5)
			s := newSite(t, rig.Options{}, files...)
			if name == "inodes" && s.Status().Disks[0].Inodes == 0 {
				t.Skip("this file system has no fixed number of inodes")
			}
			s.read(files...)
			s.Options.SSDConfig = limit + "\nfiles = { base = \"512KiB\" }"
			s.reconfigure("")
			s.expectCached(files, "a/3", "a/4")
			s.expectPurge("")
		})
	}
}

func TestAvailableBytesWaitForEnoughStorage(t *testing.T) {
	s := newSite(t, rig.Options{SSDConfig: "available_bytes = \"1000PiB\"\nstartup_bytes = \"1000PiB\""}, "f")
	s.read("f")
	s.expectPurge("")
	s.expectCached([]string{"f"}, "f")
}

func TestATinyCacheMakesRoomForEachFile(t *testing.T) {
	files := series("a", 4)
	s := newSite(t, rig.Options{SSD: fileSize * 3 / 2}, files...)
	for _, name := range files {
		// On a busy machine a writer may give up before the purge has run.
		rig.Eventually(t, name+" is cached", func() bool {
			s.MustRun("evict", s.Path(name))
			s.read(name)
			return s.Info(name).Complete
		})
	}
	s.expectCached(files, "a/3")
}

func TestAFullSSDDemotesAndAFullHDDEvicts(t *testing.T) {
	files := series("a", 6)
	s := newSite(t, rig.Options{SSD: 1 << 30, HDD: 1 << 30}, files...)
	for _, name := range files {
		s.MustRun("warm", "--tier", "ssd", s.Path(name))
	}
	s.settle()
	s.Options.SSDConfig = `files = { nominal = "640KiB", max = "640KiB" }` // 2.5 files
	s.Options.HDDConfig = `files = { nominal = "896KiB", max = "896KiB" }` // 3.5
	s.reconfigure("")
	s.expectCached(files, files[1:]...)
	for i, name := range files[1:] {
		want := []int64{0, fileSize}
		if i >= 3 {
			slices.Reverse(want)
		}
		rig.Eventually(t, name+" is on its tier", func() bool {
			tiers := s.Info(name).Tiers
			return tiers.SSD == want[0] && tiers.HDD == want[1]
		})
	}
	fetched := s.Status().BytesFetched()
	if s.read("a/1"); s.Status().BytesFetched() != fetched {
		t.Error("a demoted file was fetched again")
	}
}
