package mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"
	"strings"

	"pfcfs/cache/origin"
)

const (
	sampleSize = 4096
	maxSamples = 8
)

var errDiffers = errors.New("its copy is not shown to be the same file")

// file is what is known about one version of a path.
type file struct {
	info     origin.Info            // as callers see it; never changes
	copies   map[int]origin.Version // each proven mirror's own version
	sum      *origin.Checksum
	samples  []sample // of bytes that were handed out
	surveyed bool
}

type sample struct {
	origin.Range
	crc uint32
}

// commonVersion is the version that every mirror of a file arrives at.
func commonVersion(info origin.Info) origin.Version {
	if info.ModTime.IsZero() {
		return origin.Version{Tag: "tag:" + info.Tag, Size: info.Size}
	}
	return origin.Version{Tag: strconv.FormatInt(info.ModTime.Unix(), 10), Size: info.Size}
}

// distinctVersion is for a file that is known to differ from another one with
// the same common version.
func distinctVersion(m *member, info origin.Info) origin.Version {
	return origin.Version{Tag: fmt.Sprintf("%s/%d/%s", commonVersion(info).Tag, m.index, info.Tag), Size: info.Size}
}

func (o *Origin) holds(m *member, path string) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	f, ok := o.files.Get(path)
	if ok {
		_, ok = f.copies[m.index]
	}
	return ok
}

// observe returns the group's description of a file that m described as info.
// What is not a proven copy of the known file replaces it, or without replace
// is reported as not settled.
func (o *Origin) observe(m *member, path string, info origin.Info, replace bool) (_ origin.Info, settled bool) {
	if !info.Mode.IsRegular() {
		return info, true
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	native := info.Version
	version := commonVersion(info)
	if f, ok := o.files.Get(path); ok {
		if held, ok := f.copies[m.index]; ok && held == native {
			return f.info, true
		}
		if !replace {
			return info, false
		}
		if commonVersion(f.info).Tag == version.Tag && f.info.Size == version.Size || strings.HasPrefix(f.info.Tag, version.Tag+"/") {
			version = distinctVersion(m, info)
		}
	}
	info.Version = version
	o.files.Put(path, &file{info: info, copies: map[int]origin.Version{m.index: native}})
	return info, true
}

// prove records m's copy, which it described as info, as being f, or says why
// not. The sizes must agree. So must the checksums where both have one of a
// kind, and the times otherwise. Last, m must return the same bytes for the
// samples of what has been handed out, which catches two files that were merely
// written in the same second.
func (o *Origin) prove(ctx context.Context, m *member, path string, f *file, info origin.Info) error {
	o.mu.Lock()
	held, proven := f.copies[m.index]
	sum, samples := f.sum, f.samples
	o.mu.Unlock()
	if proven && held == info.Version {
		return nil
	}
	if proven || !info.Mode.IsRegular() || info.Size != f.info.Size {
		return errDiffers
	}
	same := commonVersion(info) == f.info.Version && (info.Tag != "" || !info.ModTime.IsZero())
	if sum != nil {
		bounded, cancel := context.WithTimeout(ctx, o.timeout)
		other, err := m.Checksum(bounded, path, info.Version)
		cancel()
		if errors.Is(err, origin.ErrUnavailable) {
			return err
		}
		if err == nil && other.Algorithm == sum.Algorithm {
			same = bytes.Equal(other.Sum, sum.Sum)
		}
	}
	if !same {
		return errDiffers
	}
	for _, s := range samples {
		if err := s.check(ctx, m, path, info.Version); err != nil {
			return err
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	f.copies[m.index] = info.Version
	return nil
}

func (s sample) check(ctx context.Context, m *member, path string, version origin.Version) error {
	body, err := m.Read(ctx, path, version, []origin.Range{s.Range})
	if err != nil {
		return err
	}
	defer body.Close()
	data := make([]byte, s.Length)
	if _, err := io.ReadFull(body, data); err != nil {
		return err
	}
	if crc32.ChecksumIEEE(data) != s.crc {
		return errDiffers
	}
	return nil
}

func (o *Origin) addSample(f *file, offset int64, data []byte) {
	data = data[:min(len(data), sampleSize)]
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(f.samples) < maxSamples {
		f.samples = append(f.samples, sample{origin.Range{Offset: offset, Length: int64(len(data))}, crc32.ChecksumIEEE(data)})
	}
}

// survey prepares, in the background, for the loss of the mirror that f is read
// from. If another mirror has the file with another time, only a checksum can
// show that it is the same, and that has to be fetched while it still can be.
func (o *Origin) survey(from *member, path string, f *file, native origin.Version) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if f.surveyed || f.info.Size <= sampleSize {
		return
	}
	select {
	case o.surveys <- struct{}{}:
		f.surveyed = true
	default:
		return // a later read will try again
	}
	go func() {
		defer func() { <-o.surveys }()
		for _, m := range o.members {
			if m == from || m.shunned() {
				continue
			}
			info, err := m.Stat(o.ctx, path)
			if err == nil && info.Size == f.info.Size && commonVersion(info) != f.info.Version {
				_, _ = o.checksum(o.ctx, from, path, f, native) // without one there is no failing over
				return
			}
		}
	}()
}

func (o *Origin) checksum(ctx context.Context, m *member, path string, f *file, native origin.Version) (origin.Checksum, error) {
	sum, err := m.Checksum(ctx, path, native)
	if err == nil {
		o.mu.Lock()
		defer o.mu.Unlock()
		f.sum = &sum
	}
	return sum, err
}
