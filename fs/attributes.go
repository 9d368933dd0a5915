package fs

import (
	"context"
	"errors"
	iofs "io/fs"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pfcfs/cache/origin"
)

const (
	// ioSize is st_blksize. Libraries size their buffers by it, and a larger
	// one would turn each small read into a large one.
	ioSize = 4096
	// unchanging is the time-out of what holds for a node's whole life.
	unchanging = 24 * time.Hour
	// A directory that the kernel already has waits no longer than this for
	// new attributes, and then keeps its old ones for a while. Every path walk
	// asks for the root's, and so does df.
	directoryPatience = 500 * time.Millisecond
	directoryRespite  = 5 * time.Second
)

func (f *fileSystem) Lookup(interrupted <-chan struct{}, header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	request := f.begin(interrupted, header)
	if request == nil {
		return unmounted
	}
	defer f.requests.End(request)
	path := childPath(f.nodes.get(header.NodeId).path, name)
	info, fresh, err := f.cache.Stat(request.Context, path)
	switch {
	case err == nil:
		f.fillEntry(out, f.nodes.lookedUp(path, info), info, fresh)
	case errors.Is(err, iofs.ErrNotExist):
		out.SetEntryTimeout(max(fresh, 0)) // node id 0 is a miss that the kernel may keep
	default:
		return f.failure(request.Context, "lookup", path, err)
	}
	return fuse.OK
}

func (f *fileSystem) Forget(id, lookups uint64) { f.nodes.forget(id, lookups) }

// GetAttr asks the cache only about directories. A change to anything else is
// found by the lookup of its name, and an open file must not see it.
func (f *fileSystem) GetAttr(interrupted <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := f.nodes.get(in.NodeId)
	info, fresh := f.nodes.info(n), unchanging
	if info.Mode.IsDir() {
		request := f.begin(interrupted, &in.InHeader)
		if request == nil {
			return unmounted
		}
		defer f.requests.End(request)
		info, fresh = f.refreshDirectory(request.Context, n)
	}
	f.fillAttr(&out.Attr, n.path, info)
	out.SetTimeout(fresh)
	return fuse.OK
}

// refreshDirectory never fails. Like a local one, a directory that is gone can
// still be examined by a process that is in it.
func (f *fileSystem) refreshDirectory(ctx context.Context, n *node) (origin.Info, time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, directoryPatience)
	defer cancel()
	info, fresh, err := f.cache.Stat(ctx, n.path)
	if err != nil || !info.Mode.IsDir() {
		return f.nodes.info(n), directoryRespite
	}
	f.nodes.setInfo(n, info)
	return info, max(fresh, 0)
}

func (f *fileSystem) Readlink(_ <-chan struct{}, header *fuse.InHeader) ([]byte, fuse.Status) {
	return []byte(f.nodes.get(header.NodeId).target), fuse.OK
}

func (f *fileSystem) fillEntry(out *fuse.EntryOut, n *node, info origin.Info, fresh time.Duration) {
	fresh = max(fresh, 0)
	out.NodeId = n.id
	f.fillAttr(&out.Attr, n.path, info)
	out.SetEntryTimeout(fresh)
	if info.Mode.IsDir() {
		out.SetAttrTimeout(fresh)
	} else {
		out.SetAttrTimeout(unchanging)
	}
}

func (f *fileSystem) fillAttr(out *fuse.Attr, path string, info origin.Info) {
	size := uint64(max(info.Size, 0))
	if info.Mode&iofs.ModeSymlink != 0 {
		size = uint64(len(info.Target)) // the kernel cuts a cached target to this length
	}
	*out = fuse.Attr{
		Ino:     inodeNumber(path),
		Mode:    fileType(info.Mode) | uint32(info.Mode.Perm()),
		Size:    size,
		Blocks:  (size + 511) / 512, // with fewer, cp and tar would look for holes
		Blksize: ioSize,
		Nlink:   1, // for a directory: "do not count on it", to find
		Owner:   f.owner,
	}
	if !info.ModTime.IsZero() {
		out.SetTimes(&info.ModTime, &info.ModTime, &info.ModTime)
	}
}

func fileType(mode iofs.FileMode) uint32 {
	switch {
	case mode.IsDir():
		return syscall.S_IFDIR
	case mode&iofs.ModeSymlink != 0:
		return syscall.S_IFLNK
	default:
		return syscall.S_IFREG
	}
}
