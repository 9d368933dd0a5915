package record

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pfcfs/cache/origin"
)

func TestStoringABlockOfAHugeFileRewritesOneSmallChunk(t *testing.T) {
	const blocks = 1 << 40 / (128 << 10)
	stored, m := map[string][]byte{}, NewBlockMap(7)
	put := func(key, value []byte) { stored[string(key)] = value }
	for block := range int64(1000) {
		m.Set(blocks-1-block, uint32(block))
	}
	m.TakeChanges(put)
	m.Set(5, 55)
	m.Use(5)
	var written int
	m.TakeChanges(func(key, value []byte) { written += len(value); put(key, value) })
	if written != 10 { // five absent blocks, then a flag and a checksum
		t.Errorf("wrote %d bytes", written)
	}
	loaded := NewBlockMap(7)
	for key, value := range stored {
		if err := loaded.Load([]byte(key), value, blocks); err != nil {
			t.Fatal(err)
		}
	}
	if sum, _ := loaded.Sum(5); sum != 55 || !loaded.Used(5) || !slices.Equal(slices.Collect(loaded.Blocks()), slices.Collect(m.Blocks())) {
		t.Errorf("loaded %d blocks, with sum %d for block 5", loaded.Count(), sum)
	}
}

func TestTheKeysOfAnEnormousFileAreBounded(t *testing.T) {
	for blocks, want := range map[int64]int{0: 0, 256: 1, 257: 2, 1 << 50: maxChunkKeys} {
		if got := len(ChunkKeys(1, blocks)); got != want {
			t.Errorf("%d blocks: %d keys, want %d", blocks, got, want)
		}
	}
}

func FuzzHeader(f *testing.F) {
	h := Header{Path: "/a", ID: 1, BlockSize: 4096, Info: origin.Info{Version: origin.Version{Tag: "t", Size: 9}, ModTime: time.Unix(5, 6)}}
	f.Add(HeaderKey(h.Path, h.ID), h.Encode())
	f.Fuzz(func(t *testing.T, key, value []byte) {
		first, err := DecodeHeader(key, value)
		if err != nil {
			return
		}
		second, err := DecodeHeader(HeaderKey(first.Path, first.ID), first.Encode())
		if err != nil || second.Path != first.Path || !bytes.Equal(second.Encode(), first.Encode()) {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}

func FuzzChunk(f *testing.F) {
	f.Add(chunkKey(1, 1), []byte{0, present | used, 1, 2, 3, 4})
	f.Fuzz(func(t *testing.T, key, value []byte) {
		const blocks = 300
		m := NewBlockMap(1)
		_ = m.Load(key, value, blocks) // a refused chunk must add nothing
		held := slices.Collect(m.Blocks())
		if int64(len(held)) != m.Count() || slices.ContainsFunc(held, func(block int64) bool { return block < 0 || block >= blocks }) {
			t.Errorf("count %d for blocks %v", m.Count(), held)
		}
	})
}
