// Package cache keeps blocks of an origin's files on local disks.
//
// # Model
//
// A slot is a configured cache directory. While its disk is there it has a
// volume: the locked directory, its index and its ledger of space. Volumes are
// independent, so any of them may be missing, and their records meet in one
// catalog in memory.
//
// A file is one version of one path while something works on it. It has at
// most one replica (a sparse data file with its block map) per tier, and blocks
// in memory that are on their way from the origin to a reader and to a disk.
// Readers take a block from memory, else from the fastest replica that holds
// it, else they fetch it, once for all of them. A writer stores fetched blocks
// behind the readers, and the volume's flusher syncs and then records them.
//
// # Invariants
//
//   - A file only ever holds bytes of its own version. A new version is a new
//     file; the old one is detached and lives until its last user leaves.
//   - A block from a disk is handed out only if it matches its checksum, and a
//     replica is passed through only while its seal holds.
//   - A block is in the index only after its data was synced.
//   - A volume's ledger is charged before a write and released after the unlink.
//   - No failure of a disk or an index is returned to a reader.
//
// # Lock order
//
// volume.flushing, file.writeMu or file.loadMu, placing.mu, planner.mu or
// siblings.mu, table.mu, file.mu, and then the leaves: catalog, ledger, pool, idle blocks,
// volume.mu. Neither table.mu nor file.mu is held during I/O or while waiting
// for memory.
package cache

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"pfcfs/cache/internal/catalog"
	"pfcfs/cache/internal/disk"
	"pfcfs/cache/internal/memory"
	"pfcfs/cache/internal/names"
	"pfcfs/cache/origin"
	"pfcfs/monitor"
)

var (
	// ErrInUse means that another process has locked a cache directory.
	ErrInUse = disk.ErrInUse
	// ErrNoRoom means that data could not be stored for lack of space or of write budget.
	ErrNoRoom = errors.New("no room in the cache")
)

const (
	// loadGrace is how long Open waits for the indexes to be read. Larger ones
	// finish in the background.
	loadGrace = 500 * time.Millisecond
	// closeGrace is how long Close waits at each step for a disk in trouble.
	closeGrace = 10 * time.Second
	trimPeriod = 5 * time.Second
)

// Cache is safe for concurrent use. It is the Store that package purge asks for.
type Cache struct {
	options Options
	origin  origin.Origin
	monitor *monitor.Monitor
	log     zerolog.Logger
	// Each kind of recurring trouble has its own ration of log lines.
	diskLog, damageLog, originLog zerolog.Logger

	ctx   context.Context
	stop  context.CancelFunc
	tasks activity

	names    *names.Names
	catalog  *catalog.Catalog
	slots    []*slot
	table    table
	pool     *memory.Pool
	idle     idleBlocks
	links    links
	siblings siblings
	pins     pins
	history  history
	placing  *placing // nil unless there are both tiers
	rules    atomic.Pointer[Rules]

	seals, checksums, delivered, expected *workQueue

	clock       clock
	descriptors descriptors
	counters    counters
	pressure    chan struct{}
	closing     sync.Once
}

// Open locks the cache directories, creating new ones, and starts the cache.
// It does not contact the origin. A directory that cannot be reached is set
// aside until it can, provided that another one works.
func Open(options Options) (*Cache, error) {
	if err := options.complete(); err != nil {
		return nil, err
	}
	c := &Cache{
		options: options, origin: options.Origin, monitor: options.Monitor, log: options.Log,
		diskLog: rationed(options.Log), damageLog: rationed(options.Log), originLog: rationed(options.Log),
		catalog:  catalog.New(len(options.Disks)),
		table:    table{files: map[string]*file{}},
		pressure: make(chan struct{}, 1),
	}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.pool = memory.NewPool(options.Memory, options.BlockSize, c.idle.reclaim)
	c.rules.Store(&options.Rules)
	c.descriptors.limit, c.descriptors.lent = descriptorLimit(), make(chan struct{}, maxLent)
	c.seals = newWorkQueue(c, 2, c.onLoaded((*file).seal))
	c.checksums = newWorkQueue(c, 4, c.onLoaded((*file).compareChecksum))
	c.delivered = newWorkQueue(c, 1, c.dropDelivered)
	c.expected = newWorkQueue(c, 4, c.fetchExpected)
	if err := c.openSlots(); err != nil {
		c.stop()
		return nil, err
	}
	c.names = names.New(names.Options{
		Origin: c.origin, Store: homeIndex{c}, TTL: options.TTL, Log: c.log, Cached: c.holdsData,
	})
	c.placing = newPlacing(c)
	c.monitor.SetDisks(c.Disks)
	c.startSlots()
	c.tasks.run(c.scrub)
	c.every(flushPeriod, c.saveHistory)
	c.every(trimPeriod, c.pool.Trim)
	c.every(trimPeriod, c.unfollowIdle)
	if c.placing != nil {
		c.every(time.Second, c.placeIfDue)
		c.every(time.Second, c.placing.saveIfDue)
	}
	grace, cancel := context.WithTimeout(c.ctx, loadGrace)
	defer cancel()
	_ = c.awaitLoaded(grace) // files are looked up one by one meanwhile
	return c, nil
}

// every runs job periodically until the cache closes.
func (c *Cache) every(period time.Duration, job func()) {
	c.tasks.run(func() {
		for pause(c.ctx, period) {
			job()
		}
	})
}

// Sync waits until what has been fetched so far is written, sealed and recorded,
// so that reports are current.
func (c *Cache) Sync(ctx context.Context) error {
	if err := c.awaitLoaded(ctx); err != nil {
		return err
	}
	for _, f := range c.table.all() {
		if err := f.awaitWrites(ctx); err != nil {
			return err
		}
	}
	if err := errors.Join(c.delivered.wait(ctx), c.seals.wait(ctx)); err != nil {
		return err
	}
	var failures error
	for _, v := range c.volumes() {
		failures = errors.Join(failures, v.awaitFlush(ctx))
	}
	return failures
}

// Close records what is pending and releases the cache directories. The origin
// and the monitor stay open.
func (c *Cache) Close() (err error) {
	c.closing.Do(func() {
		within(closeGrace, func(ctx context.Context) {
			for _, f := range c.table.all() {
				_ = f.awaitWrites(ctx) // what is not written is fetched again
			}
			_ = c.seals.wait(ctx) // the next open seals the rest
		})
		c.stop()
		var quiet bool
		within(closeGrace, func(ctx context.Context) { quiet = c.tasks.wait(ctx) == nil })
		c.names.Close()
		c.saveHistory()
		if c.placing != nil {
			c.placing.save()
		}
		for _, v := range c.volumes() {
			err = errors.Join(err, v.shutDown(quiet))
		}
		c.pool.Close()
	})
	return err
}

func rationed(log zerolog.Logger) zerolog.Logger {
	return log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Minute})
}
