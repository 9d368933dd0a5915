package cache

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"hash"
	"hash/adler32"
	"hash/crc32"

	"pfcfs/cache/internal/memory"
)

var digests = map[string]func() hash.Hash{
	"adler32": func() hash.Hash { return adler32.New() },
	"crc32c":  func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) },
	"md5":     md5.New,
	"sha1":    sha1.New,
	"sha256":  sha256.New,
	"sha512":  sha512.New,
}

// compareChecksum checks a file that was just completed against the origin's
// digest, where there is one, and drops it if they differ.
func (f *file) compareChecksum() {
	c, path := f.cache, f.path
	f.mu.Lock()
	version, described := f.info.Version, f.described
	f.mu.Unlock()
	if !described {
		return
	}
	theirs, err := c.origin.Checksum(c.ctx, path, version)
	if err != nil || digests[theirs.Algorithm] == nil {
		return
	}
	ours := digests[theirs.Algorithm]()
	if f.digest(c.ctx, ours) != nil || bytes.Equal(ours.Sum(nil), theirs.Sum) {
		return
	}
	c.damageLog.Error().Str("path", path).Str("algorithm", theirs.Algorithm).Hex("origin", theirs.Sum).Hex("cached", ours.Sum(nil)).
		Msg("the file does not match the origin's checksum and was dropped")
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.replicas {
		if r != nil {
			c.tasks.run(f.drop(r))
		}
	}
	for _, b := range f.blocks {
		if b.onDisk {
			b.unlist()
		}
	}
	c.monitor.Damage(path, 1)
	c.counters.mismatches.Add(1)
}

// digest feeds the stored blocks to a hash. It fetches nothing.
func (f *file) digest(ctx context.Context, to hash.Hash) error {
	buffers, err := f.cache.pool.Acquire(ctx, memory.Ahead, 1, f.blockSize)
	if err != nil {
		return err
	}
	defer f.cache.pool.Release(buffers...)
	for index := range f.blockCount() {
		f.mu.Lock()
		r, sum := f.holder(index, tierSet{})
		f.mu.Unlock()
		if r == nil {
			return errDropped
		}
		block := buffers[0][:f.blockLength(index)]
		if err := errors.Join(r.read(ctx, index, sum, block, 0), ctx.Err()); err != nil {
			return err
		}
		to.Write(block)
	}
	return nil
}
