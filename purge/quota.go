package purge

import (
	"fmt"
	"slices"

	"pfcfs/purge/internal/quota"
	"pfcfs/purge/units"
)

// Quota is a directory's limit and its use, on all disks together.
type Quota struct {
	Path  string `json:"path"`
	Rule  string `json:"rule"` // as in the quota file, wildcards included
	Limit int64  `json:"limit"`
	Bytes int64  `json:"bytes"`
}

// Quotas returns the directories that have a quota now, sorted by path.
func (p *Purger) Quotas() []Quota {
	quotas := []Quota{}
	for _, match := range quota.Expand(p.rules.Load().quotas, p.store.Subdirectories) {
		quotas = append(quotas, Quota{match.Dir, match.Pattern, match.Limit, p.store.Holding(match.Dir).Bytes})
	}
	return quotas
}

// quota brings each directory down to its quota. The innermost go first, so
// that an excess which is inside two quotas is removed once.
func (p *pass) quota() {
	if p.demoting {
		return
	}
	for _, match := range slices.Backward(quota.Expand(p.rules.quotas, p.contents.Subdirectories)) {
		excess := p.contents.Holding(match.Dir).Bytes - match.Limit
		if excess <= 0 {
			continue
		}
		reason := fmt.Sprintf("%s is %s over its quota of %s", match.Dir, units.FormatSize(excess), units.FormatSize(match.Limit))
		for c := range p.oldest(match.Dir, true) {
			freed, _ := p.take(c, reason)
			if excess -= freed; excess <= 0 {
				break
			}
		}
	}
}
