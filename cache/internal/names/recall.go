package names

import (
	"errors"
	"io/fs"
	"slices"

	"pfcfs/cache/internal/index"
	"pfcfs/cache/origin"
)

// recall returns the best record of k in memory or in the Store, or nil.
func (n *Names) recall(k key) *record {
	n.mu.Lock()
	r, settled := n.known(k)
	n.mu.Unlock()
	if settled {
		return r
	}
	if k.kind == kindListing {
		r = n.loadListing(k)
	} else {
		r = n.loadAttributes(k)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if r != nil && newer(n.held(k), r) == r {
		n.memory.put(k, r)
	}
	if r, _ = n.known(k); r != nil && n.held(k) == nil {
		n.memory.put(k, r) // from the listing alone: spare the next caller the Store
	}
	return r
}

func (n *Names) load(k key) (*record, header) {
	value, err := n.opts.Store.Get(n.storeKey(k))
	if err != nil {
		return nil, header{}
	}
	r, h := decodeRecord(k.kind, value)
	if r != nil && r.asked > n.now()+stamp(patience) {
		r.asked = 0 // the clock was set back, so its age is unknown
	}
	return r, h
}

// loadAttributes also consults the stored listing of the directory, of which
// it reads only the chunk that could hold the name.
func (n *Names) loadAttributes(k key) *record {
	own, _ := n.load(k)
	dir, name, ok := n.parent(k.path)
	if !ok || n.Listed(dir) != nil {
		return own
	}
	dirKey := key{kindListing, dir}
	listed, h := n.load(dirKey)
	if !listed.usable() || len(h.firsts) == 0 || newer(own, listed) == own {
		return own
	}
	i, first := slices.BinarySearch(h.firsts, name)
	if !first {
		i = max(0, i-1)
	}
	chunk, err := n.opts.Store.Get(h.chunkKey(n.storeKey(dirKey), i))
	if err != nil {
		return own
	}
	if listed.listing, ok = parseListing(chunk); !ok {
		return own
	}
	listed.listing.exact = h.exact
	return combine(own, listed, name)
}

func (n *Names) loadListing(k key) *record {
	r, h := n.load(k)
	if !r.usable() {
		return r
	}
	listingKey := n.storeKey(k)
	arena := make([]byte, 0, h.size)
	for i := range h.firsts {
		chunk, err := n.opts.Store.Get(h.chunkKey(listingKey, i))
		if errors.Is(err, index.ErrNotFound) {
			break
		} else if err != nil {
			return nil
		}
		arena = append(arena, chunk...)
	}
	var ok bool
	if r.listing, ok = parseListing(arena); ok && digest(arena) == h.digest {
		return r
	}
	// With its header in place, an unchanged listing would never be rewritten.
	n.writing.Lock()
	defer n.writing.Unlock()
	if _, current := n.load(k); current.digest == h.digest {
		_ = n.opts.Store.Apply([]index.Op{{Key: listingKey}}) // or else at the next load
	}
	return nil
}

// found lists the names that Stat has found in dir. With an error it still
// returns those in memory.
func (n *Names) found(dir string) (*Listing, error) {
	records := map[string]*record{}
	note := func(k key, r *record) {
		if parent, name := split(k.path); k.kind == kindAttributes && parent == dir {
			records[name] = newer(records[name], r)
		}
	}
	n.mu.Lock()
	for k, e := range n.memory.byKey {
		note(k, e.Value.(slot).record)
	}
	for k, r := range n.unsaved {
		note(k, r)
	}
	n.mu.Unlock()

	prefix := directoryKey(kindAttributes, n.identity(dir), dir)
	err := n.opts.Store.Scan(n.ctx, prefix, func(storeKey, value []byte) error {
		name := string(storeKey[len(prefix):])
		r, _ := decodeRecord(kindAttributes, value)
		records[name] = newer(records[name], r)
		return nil
	})
	var b builder
	for name, r := range records {
		if r != nil && r.state == present && b.add(origin.Entry{Name: name, Info: origin.Info{Mode: r.info.Mode & fs.ModeType}}) != nil {
			break
		}
	}
	return b.finish(), err
}
