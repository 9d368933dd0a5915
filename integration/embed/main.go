// Embed shows how a Go program mounts an origin through the cache, with purging:
//
//	embed [-size BYTES] ORIGIN CACHEDIR MOUNTPOINT
//
// It serves until it is interrupted or the mountpoint is unmounted.
package main

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"pfcfs/cache"
	"pfcfs/cache/origin/dial"
	"pfcfs/fs"
	"pfcfs/monitor"
	"pfcfs/purge"
)

func serve(url, cacheDir, mountpoint string, size int64) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	source := must(dial.Open(dial.Options{Sources: []dial.Source{{Path: "/", URLs: []string{url}}}}))
	defer source.Close()
	events := must(monitor.New(monitor.Options{}))
	defer events.Stop()
	disks := []cache.Disk{{Tier: monitor.SSD, Dir: cacheDir, Size: size}}
	blocks := must(cache.Open(cache.Options{Origin: source, Monitor: events, Disks: disks, TTL: time.Minute}))
	defer blocks.Close()
	purger := must(purge.New(blocks, purge.Options{Monitor: events}))
	server := must(fs.Mount(mountpoint, fs.Options{Cache: blocks, Monitor: events}))
	go func() { <-server.Done(); stop() }()
	purger.Run(ctx)
	return server.Unmount()
}

func main() {
	size := flag.Int64("size", 1<<30, "the most bytes to cache")
	if flag.Parse(); flag.NArg() != 3 {
		log.Fatal("usage: embed [-size BYTES] ORIGIN CACHEDIR MOUNTPOINT")
	}
	if err := serve(flag.Arg(0), flag.Arg(1), flag.Arg(2), *size); err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
