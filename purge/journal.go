package purge

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// How often the log hears of things that can happen many times a second.
const (
	pressureLogPause  = 10 * time.Second
	complaintLogPause = 10 * time.Minute
)

// Totals sums the real cycles since the Purger was made.
type Totals struct {
	Cycles   int64            `json:"cycles"`
	Failures int64            `json:"failures"` // of plugins
	Files    map[string]int64 `json:"files"`    // by plugin
	Bytes    map[string]int64 `json:"bytes"`
}

// journal remembers and logs the outcome of cycles.
type journal struct {
	mu     sync.Mutex
	recent []Report // newest first
	totals Totals
	logged map[string]time.Time // by topic
}

// Recent returns the last real cycles that needed or did something, newest
// first, each with its first 100 removals.
func (p *Purger) Recent() []Report {
	p.journal.mu.Lock()
	defer p.journal.mu.Unlock()
	return append([]Report{}, p.journal.recent...)
}

// Totals returns what the real cycles have done so far.
func (p *Purger) Totals() Totals {
	p.journal.mu.Lock()
	defer p.journal.mu.Unlock()
	totals := p.journal.totals
	totals.Files, totals.Bytes = maps.Clone(totals.Files), maps.Clone(totals.Bytes)
	return totals
}

func (j *journal) enter(r *Report, log zerolog.Logger) {
	j.count(r)
	for _, step := range r.Steps {
		if step.Error != "" && j.due("plugin "+step.Plugin, r.Start, complaintLogPause) {
			log.Warn().Str("plugin", step.Plugin).Str("error", step.Error).Msg("a purge plugin failed; the chain went on")
		}
	}
	if r.short() && j.due("shortfall", r.Start, complaintLogPause) {
		log.Warn().Int64("bytes", r.Shortfall).Int64("files", r.ShortfallFiles).
			Msg("the purge could not free enough: the rest is open, pinned, a last copy or within base")
	}
	if r.Files > 0 && (r.Trigger != OnPressure || j.due("pressure", r.Start, pressureLogPause)) {
		log.Info().Str("trigger", string(r.Trigger)).Int64("files", r.Files).Int64("bytes", r.Bytes).Msg("purged")
	}
	if r.Sweep != nil && r.Sweep.Orphans+r.Sweep.Corrected > 0 {
		log.Info().Int64("orphans", r.Sweep.Orphans).Int64("orphan_bytes", r.Sweep.OrphanBytes).
			Int64("corrected", r.Sweep.Corrected).Msg("the sweep mended the cache")
	}
}

func (j *journal) count(r *Report) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.totals.Cycles++
	for _, step := range r.Steps {
		j.totals.Files[step.Plugin] += step.Files
		j.totals.Bytes[step.Plugin] += step.Bytes
		if step.Error != "" {
			j.totals.Failures++
		}
	}
	if len(r.Needs) == 0 && len(r.Steps) == 0 && r.Sweep == nil {
		return
	}
	// Cycles that achieve nothing would push out the ones worth reading.
	if len(j.recent) > 0 && fruitless(r) && fruitless(&j.recent[0]) && (len(r.Steps) > 0 || len(j.recent[0].Steps) == 0) {
		j.recent = j.recent[1:]
	}
	j.recent = slices.Insert(j.recent[:min(len(j.recent), maxRecent-1)], 0, r.abridged())
}

func fruitless(r *Report) bool { return r.Files == 0 && r.Sweep == nil }

func (j *journal) due(topic string, now time.Time, pause time.Duration) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if last, seen := j.logged[topic]; seen && now.Sub(last) < pause {
		return false
	}
	j.logged[topic] = now
	return true
}
