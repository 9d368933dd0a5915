package memory

import (
	"bytes"
	"testing"
)

func TestEachClassLeavesRoomForTheNext(t *testing.T) {
	const size = 4096
	p := NewPool(16*size, size, func(Class) bool { return false })
	for _, step := range []struct {
		class Class
		total int64
	}{{Ahead, 10}, {Demand, 14}, {Scratch, 16}} {
		for p.TryAcquire(step.class, 1, size) != nil {
		}
		if got := p.Used() / size; got != step.total {
			t.Errorf("class %d stopped at %d buffers, want %d", step.class, got, step.total)
		}
	}
}

func TestTrimLeavesBuffersInUseAlone(t *testing.T) {
	const size = 64 << 10
	p := NewPool(16*size, size, func(Class) bool { return false })
	buffers, want := p.TryAcquire(Demand, 3, size), bytes.Repeat([]byte{7}, size)
	for _, buffer := range buffers {
		copy(buffer, want)
	}
	p.Release(buffers[0], buffers[2])
	p.Trim()
	p.Trim()
	if !bytes.Equal(buffers[1], want) || buffers[0][0] != 0 {
		t.Errorf("the held buffer begins with %d and a released one with %d", buffers[1][0], buffers[0][0])
	}
}

func TestWhoeverHoldsAnOversizedBlockCanStillReadIt(t *testing.T) {
	const limit = 16 << 12
	for _, size := range []int64{limit / 4 * 3, 2 * limit} {
		p := NewPool(limit, 1<<12, func(Class) bool { return false })
		if p.TryAcquire(Demand, 1, size) == nil || p.TryAcquire(Scratch, 1, size) == nil {
			t.Errorf("blocks of %d bytes cannot be copied", size)
		}
		if p.TryAcquire(Scratch, 1, size) != nil {
			t.Errorf("a third buffer of %d bytes was handed out", size)
		}
	}
}
