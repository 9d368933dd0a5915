package disk

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// Shards is the number of directories that data files are spread over.
const Shards = 256

// syncEach is the most files that are synced one by one. For more, one sync of
// the file system is cheaper.
const syncEach = 32

// State is what fstat says of a data file.
type State struct {
	Size      int64
	Allocated int64
	Linked    bool
	Changed   time.Time
	// Seal stands for the size, inode and ctime. No write leaves it as it was,
	// and it is never zero.
	Seal uint64
}

const scatter = 0x9e3779b97f4a7c15

func stateOf(st *unix.Stat_t) State {
	var seal uint64
	for _, part := range []uint64{uint64(st.Size), st.Ino, uint64(st.Ctim.Nano())} {
		seal = (seal ^ part) * scatter
		seal ^= seal >> 32
	}
	return State{
		Size: st.Size, Allocated: st.Blocks * 512, Linked: st.Nlink > 0,
		Changed: time.Unix(st.Ctim.Unix()), Seal: max(seal, 1),
	}
}

func (d *Dir) shardPath(shard int) string {
	return d.path + "/" + dataDir + "/" + hex.EncodeToString([]byte{byte(shard)})
}

func (d *Dir) dataPath(id uint64) string {
	return d.shardPath(int(id*scatter>>56)) + "/" + hex.EncodeToString(binary.BigEndian.AppendUint64(nil, id))
}

// Create makes a data file that is one hole of size bytes.
func (d *Dir) Create(id uint64, size int64) (*File, error) {
	name := d.dataPath(id)
	file, _, err := d.openData(func() (*os.File, error) {
		file, err := openFile(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
		if errors.Is(err, fs.ErrNotExist) {
			// Not MkdirAll: a cache directory that vanished must stay so.
			_ = os.Mkdir(filepath.Join(d.path, dataDir), 0o700)
			if err := os.Mkdir(filepath.Dir(name), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
				return nil, err
			}
			file, err = openFile(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
		}
		if err != nil {
			return nil, err
		}
		if err := file.Truncate(size); err != nil {
			_ = errors.Join(file.Close(), os.Remove(name)) // a sweep takes what stays
			return nil, err
		}
		return file, nil
	})
	if err == nil {
		file.writable = true
	}
	return file, err
}

// OpenData opens a data file.
func (d *Dir) OpenData(id uint64) (*File, State, error) {
	name := d.dataPath(id)
	if f := d.openCached(name); f != nil {
		state, err := f.state()
		if err == nil {
			return f, state, nil
		}
		f.file.Close()
	}
	return d.openData(func() (*os.File, error) { return openFile(name, unix.O_RDONLY) })
}

// resolveCached is RESOLVE_CACHED of openat2(2), from Linux 5.12.
const resolveCached = 0x20

// openCached opens a file if the kernel can do so from memory, which spares the
// handover to another goroutine. Otherwise it returns nil.
func (d *Dir) openCached(name string) *File {
	if !d.local || d.Stalled() {
		return nil
	}
	fd, err := unix.Openat2(unix.AT_FDCWD, name, &unix.OpenHow{Flags: unix.O_CLOEXEC | unix.O_NOFOLLOW, Resolve: resolveCached})
	if err != nil {
		return nil
	}
	return &File{dir: d, file: os.NewFile(uintptr(fd), name)}
}

// openFile spares each open os.OpenFile's attempt to register it with the poller.
func openFile(name string, flags int) (*os.File, error) {
	for {
		fd, err := unix.Open(name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o600)
		if err == nil {
			return os.NewFile(uintptr(fd), name), nil
		} else if !errors.Is(err, unix.EINTR) {
			return nil, &fs.PathError{Op: "open", Path: name, Err: err}
		}
	}
}

func (d *Dir) openData(open func() (*os.File, error)) (*File, State, error) {
	f := &File{dir: d}
	var state State
	err := d.Do(func() (err error) {
		if f.file, err = open(); err != nil {
			return err
		}
		if state, err = f.state(); err != nil {
			f.file.Close()
		}
		return err
	}, func() { f.file.Close() })
	if err != nil {
		return nil, State{}, err
	}
	return f, state, nil
}

// StatData describes a data file by its id.
func (d *Dir) StatData(id uint64) (State, error) {
	return call(&d.guard, func() (State, error) {
		var st unix.Stat_t
		err := unix.Lstat(d.dataPath(id), &st)
		return stateOf(&st), err
	})
}

// Readable says whether the medium, and not just the page cache, gives the start of a data file.
func (d *Dir) Readable(id uint64) bool {
	err := d.Do(func() error {
		page, err := unix.Mmap(-1, 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		if err != nil {
			return err
		}
		defer unix.Munmap(page) //nolint:errcheck // cannot fail for a whole mapping
		file, err := openFile(d.dataPath(id), unix.O_RDONLY|unix.O_DIRECT)
		if err != nil {
			return err
		}
		defer file.Close()
		_, err = file.Read(page)
		return err
	}, nil)
	return err == nil || errors.Is(err, unix.EINVAL) // the file system has no direct reads
}

// Remove unlinks a data file.
func (d *Dir) Remove(id uint64) error {
	return d.doSlow(func() error { return removeIfThere(d.dataPath(id)) })
}

// Sync makes what was written to those data files durable. Files that have
// been removed meanwhile are passed over. The kernel reports lost writes only
// once, so the failure of a sync that was given up is returned by the next.
func (d *Dir) Sync(ids []uint64) error {
	if stalled := d.doSlow(func() error {
		if err := d.sync(ids); err != nil {
			d.syncFailure.CompareAndSwap(nil, &err)
		}
		return nil
	}); stalled != nil {
		return stalled
	}
	if failure := d.syncFailure.Swap(nil); failure != nil {
		return *failure
	}
	return nil
}

func (d *Dir) sync(ids []uint64) error {
	if len(ids) > syncEach {
		return withFile(d.path, func(dir *os.File) error { return unix.Syncfs(int(dir.Fd())) })
	}
	for _, id := range ids {
		if err := withFile(d.dataPath(id), (*os.File).Sync); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Sweep unlinks the data files of one shard that keep refuses, and returns how
// many there were and what they took. Names that pfcfs does not give are left alone.
func (d *Dir) Sweep(shard int, keep func(id uint64) bool) (files, bytes int64, err error) {
	entries, err := call(&d.guard, func() ([]fs.DirEntry, error) { return os.ReadDir(d.shardPath(shard)) })
	if errors.Is(err, fs.ErrNotExist) {
		return 0, 0, nil
	}
	for _, entry := range entries {
		id, notOurs := strconv.ParseUint(entry.Name(), 16, 64)
		if notOurs != nil || len(entry.Name()) != 16 || !entry.Type().IsRegular() || keep(id) {
			continue
		}
		name := filepath.Join(d.shardPath(shard), entry.Name())
		var st unix.Stat_t
		err := d.doSlow(func() error { return errors.Join(unix.Lstat(name, &st), os.Remove(name)) })
		if err == nil {
			files, bytes = files+1, bytes+st.Blocks*512
		} else if !errors.Is(err, fs.ErrNotExist) {
			return files, bytes, err
		}
	}
	return files, bytes, err
}
