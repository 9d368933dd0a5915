package web

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/monitor"
)

// stalledBeat is many times the heartbeat's period of a second.
const stalledBeat = 30 * time.Second

// problems leaves the origins out: restarting a cache does not mend them, and
// a cache is of most use while they are down.
func (m Mount) problems(disks []monitor.Disk) (problems []string) {
	if silence := time.Since(m.Monitor.LastBeat()); silence > stalledBeat {
		problems = append(problems, fmt.Sprintf("heartbeat: none for %s", silence.Round(time.Second)))
	}
	if err := m.Purger.Health(); err != nil {
		problems = append(problems, "purge: "+display.Text(err.Error()))
	}
	for _, disk := range disks {
		if disk.Problem == "" {
			continue
		}
		state := "is set aside"
		if disk.Online {
			state = "takes no writes"
		}
		problems = append(problems, display.Text(fmt.Sprintf("%s: %s %s: %s", disk.Tier, disk.Dir, state, disk.Problem)))
	}
	return problems
}

func (m Mount) health(w http.ResponseWriter, _ *http.Request) {
	if problems := m.problems(m.Status().Disks); len(problems) > 0 {
		http.Error(w, strings.Join(problems, "\n"), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}
