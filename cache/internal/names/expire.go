package names

import (
	"bytes"
	"errors"
	"path"
	"strings"
	"time"

	"pfcfs/cache/internal/index"
)

const (
	keepNames  = 30 * 24 * time.Hour
	keepMisses = 24 * time.Hour

	// firstExpiry leaves the cache time to load, so that Options.Cached is right.
	firstExpiry = 10 * time.Minute
	expiryBatch = 1000
	expiryPause = 50 * time.Millisecond
)

func (n *Names) expireDaily() {
	for wait := firstExpiry; n.sleep(wait); {
		if wait = 24 * time.Hour; n.expire() != nil {
			wait = time.Hour
		}
	}
}

// expire removes old records, and the chunks that no header names, which a
// crash or a removed header leaves.
func (n *Names) expire() error {
	var (
		doomed [][]byte
		owner  []byte // the prefix of the chunks of the last listing that stays
		seen   int
	)
	err := n.opts.Store.Scan(n.ctx, []byte{keyPrefix}, func(storeKey, value []byte) error {
		switch {
		case isChunk(storeKey):
			if owner == nil || !bytes.HasPrefix(storeKey, owner) {
				doomed = append(doomed, bytes.Clone(storeKey))
			}
		case n.expired(storeKey, value):
			doomed = append(doomed, bytes.Clone(storeKey))
		case kind(storeKey[1]) == kindListing:
			_, h := decodeRecord(kindListing, value)
			owner = append(bytes.Clone(storeKey), h.digest[:]...)
		}
		if seen++; seen%expiryBatch != 0 {
			return nil
		}
		err := n.remove(doomed)
		doomed = nil
		n.sleep(expiryPause)
		return errors.Join(err, n.ctx.Err())
	})
	if err != nil {
		return err
	}
	return n.remove(doomed)
}

func isChunk(storeKey []byte) bool {
	_, rest := splitKey(storeKey)
	return rest != "" && kind(storeKey[1]) == kindListing
}

func (n *Names) expired(storeKey, value []byte) bool {
	dir, name := splitKey(storeKey)
	if dir == "" {
		return true
	}
	r, _ := decodeRecord(kind(storeKey[1]), value)
	if r == nil {
		return true
	}
	age := time.Duration(n.now() - r.asked)
	if r.state == absent || r.state == unknown {
		return age > max(keepMisses, n.opts.TTL)
	}
	return age > max(keepNames, n.opts.TTL) && (n.opts.Cached == nil || !n.opts.Cached(path.Join(dir, name)))
}

// remove deletes those of the keys that have not been rewritten since the
// scan saw them. They are in order, so a header goes before its chunks.
func (n *Names) remove(storeKeys [][]byte) error {
	n.writing.Lock()
	defer n.writing.Unlock()
	var ops []index.Op
	for _, storeKey := range storeKeys {
		judged, chunk := storeKey, isChunk(storeKey)
		_, rest := splitKey(storeKey)
		if chunk {
			judged = storeKey[:len(storeKey)-len(rest)]
		}
		value, err := n.opts.Store.Get(judged)
		if err != nil && !errors.Is(err, index.ErrNotFound) {
			return err
		}
		_, h := decodeRecord(kindListing, value)
		if n.expired(judged, value) || chunk && !strings.HasPrefix(rest, string(h.digest[:])) {
			ops = append(ops, index.Op{Key: storeKey})
		}
	}
	if len(ops) == 0 {
		return nil
	}
	return n.opts.Store.Apply(ops)
}
