package index

import (
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
)

// versions numbers transactions in Badger's place. Left to itself, Badger
// makes each read wait for the commit in progress, and so for the disk.
type versions struct {
	durable atomic.Uint64 // of the last commit
	readers sync.RWMutex
}

// view starts a read of all that is durable. The caller calls done.
func (v *versions) view(db *badger.DB) (txn *badger.Txn, done func()) {
	v.readers.RLock()
	txn = db.NewTransactionAt(v.durable.Load(), false)
	return txn, func() {
		txn.Discard()
		v.readers.RUnlock()
	}
}

// commit exits on failure, after which Badger's state cannot be trusted.
func (v *versions) commit(db *badger.DB, txn *badger.Txn) {
	version := v.durable.Load() + 1
	if err := txn.CommitAt(version, nil); err != nil {
		exit(1, err)
	}
	v.durable.Store(version)
	// With no reader at work, none can want an older version again.
	if v.readers.TryLock() {
		db.SetDiscardTs(version)
		v.readers.Unlock()
	}
}
