package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/dgraph-io/badger/v4"
)

const (
	// epochSize is small enough for every memtable to see an epoch begin.
	epochSize = memtableSize / 4
	// keptEpochs covers the tables that were flushed last.
	keptEpochs = 32
	// entryOverhead is about what a record costs a memtable beyond its bytes.
	entryOverhead = 100
)

var ledgerKey = []byte("ledger")

// ledger notices records that Badger lost in silence. It takes a cut manifest
// or a garbled log for an interrupted write, and drops what follows.
//
// Each transaction stores the count of transactions, and the witness file gets
// that count afterwards: a witness that is ahead shows the loss of the newest
// records. The first transaction of each epoch also stores a mark: a missing
// mark shows the loss of a table from between others.
type ledger struct {
	witness *os.File
	commits uint64
	epoch   uint64
	left    int // bytes until the next epoch
}

func markKey(epoch uint64) []byte { return binary.BigEndian.AppendUint64([]byte("mark"), epoch) }

func pair(a, b uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, a), b)
}

func unpair(b []byte) (uint64, uint64) {
	if len(b) != 16 {
		return 0, 0
	}
	return binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])
}

// audit loads the ledger and returns an error if records are missing.
func (l *ledger) audit(read func(key []byte) ([]byte, error)) error {
	value, _ := read(ledgerKey) // absent in a new index
	l.commits, l.epoch = unpair(value)
	for epoch := l.epoch; epoch > 0 && epoch+keptEpochs > l.epoch; epoch-- {
		if _, err := read(markKey(epoch)); err != nil {
			return errors.New("some of its records are gone")
		}
	}
	// The count is followed by its complement: a garbled witness proves nothing.
	value = make([]byte, 16)
	n, _ := l.witness.ReadAt(value, 0)
	if seen, check := unpair(value[:n]); seen == ^check && seen > l.commits {
		return fmt.Errorf("only %d of its %d transactions are left", l.commits, seen)
	}
	return nil
}

// enter counts a transaction. The process must exit if that is not committed.
func (l *ledger) enter(txn *badger.Txn) (err error) {
	if l.left <= 0 {
		l.epoch, l.left = l.epoch+1, epochSize
		err = txn.Set(markKey(l.epoch), nil)
		if l.epoch > keptEpochs {
			err = errors.Join(err, txn.Delete(markKey(l.epoch-keptEpochs)))
		}
	}
	l.commits++
	l.left -= 2 * entryOverhead
	return errors.Join(err, txn.Set(ledgerKey, pair(l.commits, l.epoch)))
}

func (l *ledger) spend(op Op) { l.left -= len(op.Key) + len(op.Value) + entryOverhead }

func (l *ledger) attest() {
	_, _ = l.witness.WriteAt(pair(l.commits, ^l.commits), 0) // a witness may lag
}
