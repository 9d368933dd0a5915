package cache

import (
	"os"
	"path/filepath"
	"testing"

	"pfcfs/monitor"
)

// storeUnflushed caches a file and runs meanwhile before any of it is synced.
func (b *bench) storeUnflushed(path string, want []byte, meanwhile func(dataFile string)) {
	b.t.Helper()
	b.sync()
	v := b.slots[0].volume.Load()
	v.flushing <- struct{}{}
	defer func() { <-v.flushing }()
	h := b.open(path)
	defer h.Close()
	_, err := readPart(b.t.Context(), h, want, 0, len(want))
	must(b.t, err)
	must(b.t, h.file.awaitWrites(b.t.Context()))
	must(b.t, b.seals.wait(b.t.Context()))
	meanwhile(dataFiles(b.t, v.slot.dir)[0])
}

func TestDataWhoseSyncFailedIsNotPassedThrough(t *testing.T) {
	b := newBench(t, nil)
	b.storeUnflushed("/f", b.source.put("/f", 8*testBlock), func(name string) {
		must(t, os.Rename(name, filepath.Join(t.TempDir(), "aside")))
		must(t, os.Symlink(os.DevNull, name)) // which refuses fsync
		if b.slots[0].volume.Load().flush() == nil {
			t.Error("the flush succeeded")
		}
	})
	if info := b.info("/f"); info.Sealed || info.CachedBytes != 0 {
		t.Errorf("after the failed sync: %+v", info)
	}
}

func TestADataFileDeletedBeforeItsSyncLeavesNoCharge(t *testing.T) {
	b := newBench(t, nil)
	b.storeUnflushed("/f", b.source.put("/f", 64*testBlock), func(name string) { must(t, os.Remove(name)) })
	b.sync()
	_, err := b.Evict(t.Context(), "/")
	must(t, err)
	eventually(t, "nothing is charged", func() bool { return b.Disks()[0].Cached == 0 })
}

func TestAReturningDiskKeepsItsCopyOverAFragment(t *testing.T) {
	away := filepath.Join(t.TempDir(), "disk")
	b := newBench(t, func(o *Options) { o.Disks = append(o.Disks, Disk{Tier: monitor.SSD, Dir: away, Size: 32 << 20}) })
	want := b.source.put("/f", 8*testBlock)
	b.sync()
	b.readAll("/f", want)
	b.halt()
	must(t, os.Rename(away, away+".away"))
	b.start()
	h := b.open("/f")
	_, err := readPart(t.Context(), h, want, 0, testBlock)
	h.Close()
	must(t, err)
	b.sync()

	must(t, os.Rename(away+".away", away))
	eventually(t, "the disk is back", func() bool { return b.Disks()[1].Online })
	equal(t, "bytes fetched", b.readAll("/f", want), 0)
	eventually(t, "the fragment is gone", func() bool { return b.Disks()[0].Cached == 0 })
}

func TestALastCopyDoesNotLeaveTheSSDForADamagedOne(t *testing.T) {
	b := newBench(t, func(o *Options) {
		o.Rules.KeepLastCopy = []string{"/**"}
		o.Disks = append(o.Disks, Disk{Tier: monitor.HDD, Dir: t.TempDir(), Size: 16 << 20})
	})
	want := b.source.put("/f", 8*testBlock)
	must(t, b.Warm(t.Context(), "/f", monitor.HDD, nil))
	must(t, b.Warm(t.Context(), "/f", monitor.SSD, nil))
	b.sync()
	b.source.remove("/f")
	overwrite(t, dataFiles(t, b.options.Disks[1].Dir)[0], testBlock)

	_, err := b.Remove(t.Context(), 0, "/f")
	must(t, err)
	b.readAll("/f", want)
}

func TestScatteredReadsOfAHugeFileTakeBoundedMemory(t *testing.T) {
	f := &file{size: 1 << 40, blockSize: 1}
	for index := range int64(3 * maxFresh) {
		f.claim(index, []byte{0}, forReader)
		delete(f.blocks, index)
	}
	if len(f.visit.fresh) > maxFresh {
		t.Errorf("%d blocks are remembered", len(f.visit.fresh))
	}
}
