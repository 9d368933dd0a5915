package daemon

import (
	"context"
	"fmt"

	"github.com/rs/zerolog"

	"pfcfs/cmd/pfcfs/internal/config"
	"pfcfs/cmd/pfcfs/internal/control"
)

// Reload reads the configuration again and logs the outcome. It takes up all
// that can change in a live mount or, on an error, nothing.
func (d *Daemon) Reload(context.Context, control.None) (control.Reloaded, error) {
	needRestart, err := d.reload()
	switch {
	case err != nil:
		d.log.Error().Err(err).Msg("reload refused; the old rules stay")
		return control.Reloaded{}, fmt.Errorf("%w\nthe old rules stay", err)
	case len(needRestart) > 0:
		d.log.Warn().Strs("need_restart", needRestart).Msg("reloaded, but some changes need a restart")
	default:
		d.log.Info().Msg("reloaded")
	}
	return control.Reloaded{Config: d.initial.File, NeedRestart: append([]string{}, needRestart...)}, nil
}

func (d *Daemon) reload() (needRestart []string, err error) {
	if d.initial.File == "" {
		return nil, nil
	}
	d.reloading.Lock()
	defer d.reloading.Unlock()
	next, err := config.Load(d.options.Flags)
	if err != nil {
		return nil, err
	}
	if err := checkPrograms(d.options.Mountpoint, next); err != nil {
		return nil, err
	}
	merged, needRestart := d.current.Reloaded(next)

	// The purger judges its limits against the disks' sizes, so those go first.
	d.resize(d.current, merged)
	if err := d.purger.Reconfigure(merged.PurgeOptions()); err != nil {
		d.resize(merged, d.current)
		return nil, err
	}
	zerolog.SetGlobalLevel(merged.LogLevel)
	d.current = merged
	return needRestart, d.cache.SetRules(merged.Cache.Rules) // Load has checked them
}

func (d *Daemon) resize(from, to config.Config) {
	disks := d.cache.Disks()
	for i, tier := range to.Tiers {
		if tier.Size != from.Tiers[i].Size {
			d.cache.Resize(i, tierSize(tier, disks[i].Dir))
		}
	}
}
