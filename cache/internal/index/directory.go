package index

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"
)

const (
	lockWait = 10 * time.Second

	// writeRoom and writeInodes must be free for a write to be accepted. They
	// cover one flushed memtable, which is also what opening may need.
	writeRoom   = memtableSize + 1<<20
	writeInodes = 4
	// compactionRoom bounds what one compaction writes before it deletes.
	compactionRoom = 32 << 20

	// logHeaderSize is the length of a Badger log that holds no entry.
	logHeaderSize = 20

	witnessName = "APPLIED"
	probeName   = "PROBE"
	ballastExt  = ".ballast"
)

// directory is where an index keeps its files. Only the child uses it.
type directory string

func (d directory) join(name string) string { return filepath.Join(string(d), name) }

// files lists the files whose name or extension is among kinds.
func (d directory) files(kinds ...string) []fs.FileInfo {
	entries, _ := os.ReadDir(string(d)) // whoever opens them next reports the error
	var files []fs.FileInfo
	for _, entry := range entries {
		if slices.Contains(kinds, entry.Name()) || slices.Contains(kinds, filepath.Ext(entry.Name())) {
			if info, err := entry.Info(); err == nil {
				files = append(files, info)
			}
		}
	}
	return files
}

func (d directory) remove(kinds ...string) error {
	for _, file := range d.files(kinds...) {
		if err := os.Remove(d.join(file.Name())); err != nil {
			return err
		}
	}
	return nil
}

// contents are the files that hold or describe records.
var contents = []string{badger.ManifestFilename, badger.KeyRegistryFileName, witnessName, ".sst", ".mem"}

// prepare creates and locks the directory, and empties it if level calls for that.
func (d directory) prepare(level suspicion) (found finding, err error) {
	if err := os.Mkdir(string(d), 0o700); errors.Is(err, fs.ErrNotExist) {
		return foundNoParent, nil
	} else if err != nil && !errors.Is(err, fs.ErrExist) {
		return 0, err
	}
	if err := d.lock(); err != nil {
		return 0, err
	}
	if (level == doubted || level == condemned) && !d.works() {
		found |= foundBadDisk
	}
	wipe := level == damaged || level == condemned && found&foundBadDisk == 0
	if _, err := os.Stat(d.join(badger.ManifestFilename)); errors.Is(err, fs.ErrNotExist) {
		found |= foundEmpty
		wipe = wipe || len(d.files(contents...)) > 0
	}
	if !wipe {
		return found, nil
	}
	// The manifest goes first, so that the next child finishes a cut-short wipe.
	if err := d.remove(badger.ManifestFilename); err != nil {
		return 0, err
	}
	return found | foundWiped, d.remove(contents...)
}

// lock takes the directory for the life of the process. It waits, since the
// child of a daemon that was just killed may still be on its way out.
func (d directory) lock() error {
	fd, err := unix.Open(string(d), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: string(d), Err: err}
	}
	for deadline := time.Now().Add(lockWait); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			// Some cluster file systems have no flock. Nor can a rival take it there.
			return nil
		}
	}
	return fmt.Errorf("another process holds %s", d)
}

// works reports whether the disk has room, takes a write and gives back every file.
func (d directory) works() bool {
	if !d.roomToCompact(0) {
		return false
	}
	probe, err := os.OpenFile(d.join(probeName), os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return false
	}
	// A write this large also finds a quota, which statfs does not show.
	_, err = probe.Write(make([]byte, writeRoom))
	if errors.Join(err, probe.Sync(), probe.Close(), os.Remove(probe.Name())) != nil {
		return false
	}
	for _, file := range d.files(contents...) {
		f, err := os.OpenFile(d.join(file.Name()), os.O_RDWR, 0)
		if err != nil {
			return false
		}
		_, err = io.Copy(io.Discard, f)
		if errors.Join(err, f.Close()) != nil {
			return false
		}
	}
	return true
}

// room says why the disk cannot take size more bytes, or returns nil.
func (d directory) room(size int64) error {
	var disk unix.Statfs_t
	err := unix.Statfs(string(d), &disk)
	switch {
	case err != nil:
	case disk.Flags&unix.ST_RDONLY != 0 || d.readOnly():
		err = unix.EROFS
	case disk.Blocks > 0 && disk.Bavail*uint64(disk.Bsize) < uint64(size), disk.Files > 0 && disk.Ffree < writeInodes:
		err = unix.ENOSPC
	default:
		return nil
	}
	return &fs.PathError{Op: "write", Path: string(d), Err: err}
}

func (d directory) roomToCompact(spare int64) bool {
	var tables int64
	for _, file := range d.files(".sst") {
		tables += file.Size()
	}
	return d.room(writeRoom+min(tables, compactionRoom)+spare) == nil
}

// readOnly also tries an open, the only thing that shows an ext4 which has
// stopped writing after an error.
func (d directory) readOnly() bool {
	fd, err := unix.Open(d.join(witnessName), unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		unix.Close(fd)
	}
	return errors.Is(err, unix.EROFS) || errors.Is(unix.Access(string(d), unix.W_OK), unix.EROFS)
}

// tidy removes what a kill or a full disk leaves and Badger then refuses:
// logs without a header, and the files of the value log, which hold nothing.
// On a full disk it gives up the ballast, since even opening writes.
func (d directory) tidy() error {
	for _, file := range d.files(".mem") {
		if file.Size() <= logHeaderSize {
			if err := d.remove(file.Name()); err != nil {
				return err
			}
		}
	}
	if err := d.remove(".vlog", "DISCARD", probeName); err != nil {
		return err
	}
	if d.room(writeRoom) != nil {
		return d.remove(ballastExt)
	}
	return nil
}

// keepBallast sets aside the bytes and inodes that opening needs, when the
// disk can spare them.
func (d directory) keepBallast() {
	if len(d.files(ballastExt)) == writeInodes || d.room(3*writeRoom) != nil {
		return
	}
	for i := range writeInodes {
		f, err := os.OpenFile(d.join(strconv.Itoa(i)+ballastExt), os.O_CREATE|os.O_WRONLY, 0o600)
		if err != nil {
			return
		}
		if unix.Fallocate(int(f.Fd()), 0, 0, writeRoom/writeInodes) != nil {
			_, _ = f.Write(make([]byte, writeRoom/writeInodes)) // the index works without ballast
		}
		f.Close()
	}
}
