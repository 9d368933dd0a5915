package purge_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"pfcfs/monitor"
	"pfcfs/purge"
)

// logsFirst gives up log files before anything else when room is needed.
type logsFirst struct{}

func (logsFirst) Name() string { return "logs" }

func (logsFirst) Choose(ctx context.Context, view purge.View) ([]purge.Request, error) {
	var requests []purge.Request
	for file := range view.Oldest(monitor.AllDisks, "/", true) {
		if view.Bytes <= 0 || ctx.Err() != nil {
			break
		}
		if strings.HasSuffix(file.Path, ".log") {
			requests = append(requests, purge.Request{File: file.Path, Reason: "logs are rarely read twice"})
			view.Bytes -= file.Bytes
		}
	}
	return requests, ctx.Err()
}

func ExamplePlugin() {
	store := newModel(ssd(1000)) // in a mount, this is the *cache.Cache
	store.add(0, "/run1/events.root", 400)
	store.add(0, "/run2/events.root", 500)
	store.add(0, "/run2/job.log", 100)

	purger, err := purge.New(store, purge.Options{Plugins: []purge.Plugin{logsFirst{}}, Chain: []string{"logs", "lru"}})
	if err != nil {
		log.Fatal(err)
	}
	report, err := purger.Cycle(context.Background(), false)
	if err != nil {
		log.Fatal(err)
	}
	for _, removal := range report.Removed {
		fmt.Printf("%s took %s: %s\n", removal.Plugin, removal.Path, removal.Reason)
	}
	// Output:
	// logs took /run2/job.log: logs are rarely read twice
	// lru took /run1/events.root: least recently used; cached bytes above max
}
