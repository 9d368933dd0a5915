package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"syscall"
	"time"

	"pfcfs/cache/origin"
	"pfcfs/cmd/pfcfs/internal/control"
)

const (
	// glancePatience bounds a question that a command can do without.
	glancePatience = 2 * time.Second
	maxLinks       = 40 // the kernel's own limit
)

var errSilent = errors.New("the origin is not answering")

// resolver follows the symbolic links in the paths of one command. Once the
// origin has failed to answer, it takes the remaining paths as written.
type resolver struct {
	*Daemon
	silent bool
}

func (d *Daemon) resolver() *resolver { return &resolver{Daemon: d} }

// glance is a Stat that gives up early.
func (r *resolver) glance(ctx context.Context, name string) (origin.Info, error) {
	if r.silent {
		return origin.Info{}, errSilent
	}
	ctx, cancel := context.WithTimeout(ctx, glancePatience)
	defer cancel()
	info, _, err := r.cache.Stat(ctx, name)
	r.silent = ctx.Err() != nil || errors.Is(err, origin.ErrUnavailable)
	return info, err
}

func (r *resolver) resolve(ctx context.Context, given control.Path) (string, error) {
	name := path.Clean("/" + string(given))
	if !r.symlinks {
		return name, nil
	}
	at, links := "/", 0
	for rest := name; rest != ""; {
		var part string
		part, rest, _ = strings.Cut(rest, "/")
		if part == ".." && at == "/" {
			return "", errors.New("a symbolic link in it leads out of the mount")
		}
		next := path.Join(at, part)
		info, err := r.glance(ctx, next)
		if err != nil || info.Mode&fs.ModeSymlink == 0 {
			at = next
			continue
		}
		if links++; links > maxLinks {
			return "", syscall.ELOOP
		}
		target := info.Target
		if path.IsAbs(target) {
			if !within(r.options.Mountpoint, target) {
				return "", fmt.Errorf("the symbolic link %s leads out of the mount, to %s", next, target)
			}
			at, target = "/", strings.TrimPrefix(target, r.options.Mountpoint)
		}
		rest = target + "/" + rest
	}
	return at, nil
}

func isAbsent(err error) bool { return errors.Is(err, fs.ErrNotExist) }

// reason words an error for a line that already names the path.
func reason(err error) string {
	if isAbsent(err) {
		return "no such file or directory"
	}
	return err.Error()
}
