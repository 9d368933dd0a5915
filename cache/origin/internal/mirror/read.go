package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"pfcfs/cache/origin"
)

// Read implements [origin.Origin].
func (o *Origin) Read(ctx context.Context, path string, version origin.Version, ranges []origin.Range) (body io.ReadCloser, err error) {
	err = o.withCopy(ctx, path, version, func(m *member, f *file, native origin.Version) error {
		inner, err := m.Read(ctx, path, native, ranges)
		if err == nil {
			body = &stream{ReadCloser: inner, group: o, member: m, file: f, first: ranges[0]}
			o.survey(m, path, f, native)
		}
		return err
	})
	return body, err
}

// Checksum implements [origin.Origin].
func (o *Origin) Checksum(ctx context.Context, path string, version origin.Version) (sum origin.Checksum, err error) {
	err = o.withCopy(ctx, path, version, func(m *member, f *file, native origin.Version) error {
		sum, err = o.checksum(ctx, m, path, f, native)
		return err
	})
	return sum, err
}

// withCopy calls use for each mirror that holds version, until it succeeds.
func (o *Origin) withCopy(ctx context.Context, path string, version origin.Version, use func(*member, *file, origin.Version) error) error {
	var failure, differing error
	var lost, holderFailed bool
	for _, m := range o.inOrder() {
		f, native, err := o.findCopy(ctx, m, path, version)
		if err == nil {
			if err = use(m, f, native); errors.Is(err, origin.ErrChanged) && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		if err == nil || ctx.Err() != nil || errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		o.note(m, err)
		if errors.Is(err, errDiffers) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, origin.ErrChanged) {
			differing = fmt.Errorf("mirror %s: %w", m.Traits(path).Label, err)
			lost = lost || o.holds(m, path)
			continue
		}
		holderFailed = holderFailed || o.holds(m, path)
		if failure == nil || errors.Is(err, origin.ErrUnavailable) {
			failure = err
		}
	}
	switch {
	case failure == nil, lost && !holderFailed:
		return fmt.Errorf("%w: %w", origin.ErrChanged, differing)
	case differing != nil:
		// The mirror that is out of reach may well hold the version still.
		return fmt.Errorf("%w; %s", failure, differing.Error())
	}
	return failure
}

// findCopy returns m's own version of the file that has that version in the group.
func (o *Origin) findCopy(ctx context.Context, m *member, path string, version origin.Version) (*file, origin.Version, error) {
	o.mu.Lock()
	f, known := o.files.Get(path)
	if known && f.info.Version == version {
		if native, ok := f.copies[m.index]; ok {
			o.mu.Unlock()
			return f, native, nil
		}
	}
	o.mu.Unlock()
	if known && f.info.Version != version && commonVersion(f.info) == version {
		return nil, origin.Version{}, errDiffers // it was replaced within its second
	}
	info, err := m.Stat(ctx, path)
	if err != nil {
		return nil, origin.Version{}, err
	}
	if known && f.info.Version == version {
		return f, info.Version, o.prove(ctx, m, path, f, info)
	}
	// The version is from an earlier run, or is no longer the newest.
	if !info.Mode.IsRegular() || commonVersion(info) != version && distinctVersion(m, info) != version {
		return nil, origin.Version{}, errDiffers
	}
	native := info.Version
	info.Version = version
	f = &file{info: info, copies: map[int]origin.Version{m.index: native}}
	if !known {
		o.files.Put(path, f)
	}
	return f, native, nil
}

// stream samples its first bytes and notes the failure of its mirror.
type stream struct {
	io.ReadCloser
	group  *Origin
	member *member
	file   *file
	first  origin.Range // empty once sampled
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	if n > 0 && s.first.Length > 0 {
		s.group.addSample(s.file, s.first.Offset, p[:min(int64(n), s.first.Length)])
		s.first.Length = 0
	}
	if err != nil {
		s.group.note(s.member, err)
	}
	return n, err
}
