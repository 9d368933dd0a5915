package names

import "container/list"

const (
	memoryBudget = 32 << 20
	// recordOverhead covers a record, its list element and its map slot.
	recordOverhead = 300
)

// memory is an LRU of records within memoryBudget. Beside them it holds the
// latest listing that would take more than half of the budget.
type memory struct {
	byKey map[key]*list.Element
	order list.List // of slot, most recent first
	used  int
	huge  slot
	// horizon is no earlier than any attributes that only the Store holds.
	horizon stamp
}

type slot struct {
	key    key
	record *record
}

func (s slot) cost() int {
	cost := recordOverhead + len(s.key.path) + len(s.record.info.Tag) + len(s.record.info.Target)
	if l := s.record.listing; l != nil {
		cost += cap(l.arena) + 4*cap(l.offsets)
	}
	return cost
}

func newMemory(horizon stamp) *memory {
	return &memory{byKey: map[key]*list.Element{}, horizon: horizon}
}

func (m *memory) get(k key) *record {
	if e, ok := m.byKey[k]; ok {
		m.order.MoveToFront(e)
	}
	return m.peek(k)
}

func (m *memory) peek(k key) *record {
	if e, ok := m.byKey[k]; ok {
		return e.Value.(slot).record
	}
	if m.huge.key == k {
		return m.huge.record
	}
	return nil
}

func (m *memory) put(k key, r *record) {
	if e, ok := m.byKey[k]; ok {
		m.remove(e)
	} else if m.huge.key == k {
		m.huge = slot{}
	}
	s := slot{k, r}
	if s.cost() > memoryBudget/2 {
		m.huge = s
		return
	}
	m.byKey[k] = m.order.PushFront(s)
	for m.used += s.cost(); m.used > memoryBudget; {
		if evicted := m.remove(m.order.Back()); evicted.key.kind == kindAttributes {
			m.horizon = max(m.horizon, evicted.record.asked)
		}
	}
}

func (m *memory) remove(e *list.Element) slot {
	s := m.order.Remove(e).(slot)
	delete(m.byKey, s.key)
	m.used -= s.cost()
	return s
}
