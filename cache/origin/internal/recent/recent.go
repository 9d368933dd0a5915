// Package recent is a map that forgets its oldest keys, for facts about paths
// that can be learnt again.
package recent

import "sync"

// Map keeps at least the Size keys that were used last, and at most twice as
// many. It is safe for concurrent use.
type Map[V any] struct {
	Size int

	mu         sync.Mutex
	young, old map[string]V
}

// Get returns the value of key.
func (m *Map[V]) Get(key string) (V, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	value, ok := m.young[key]
	if !ok {
		if value, ok = m.old[key]; ok {
			m.put(key, value)
		}
	}
	return value, ok
}

// Put sets the value of key.
func (m *Map[V]) Put(key string, value V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.put(key, value)
}

// Delete forgets key.
func (m *Map[V]) Delete(key string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.young, key)
	delete(m.old, key)
}

func (m *Map[V]) put(key string, value V) {
	if m.young == nil || len(m.young) >= m.Size {
		m.old, m.young = m.young, map[string]V{}
	}
	m.young[key] = value
}
