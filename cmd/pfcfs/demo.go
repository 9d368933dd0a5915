package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/config"
	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/cmd/pfcfs/internal/demo"
	"pfcfs/cmd/pfcfs/internal/display"
	"pfcfs/purge/units"
)

type demoResult struct {
	Cold        demo.Pass `json:"cold"`
	Warm        demo.Pass `json:"warm"`
	Passthrough bool      `json:"passthrough"`
}

func demoCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use:   "demo",
		Short: "See it work, against a slow origin on this machine",
		Long: `Start a deliberately slow web server on loopback, mount it, read its files cold
and then warm, print what was measured, and remove everything again.`,
		Example: "  pfcfs demo",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return whereMountable(false, func() error {
				result, err := runDemo()
				if err != nil {
					return err
				}
				return show(cmd, result, showDemo)
			})
		},
	})
}

func runDemo() (result demoResult, err error) {
	ctx, stop := untilSignalled()
	defer stop()
	dir, err := os.MkdirTemp("", "pfcfs-demo-")
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	origin, err := demo.Start()
	if err != nil {
		return result, err
	}
	defer origin.Close()

	// The watermarks are raised so that the demo caches on a nearly full disk too.
	settings := fmt.Sprintf("[[origin]]\nanonymous = true\n[[tier]]\ndir = 'cache'\nsize = %d\nwatermarks = [0.998, 0.999]\n", 4*demo.Files*demo.FileSize)
	request := mountRequest{
		Flags:      config.Flags{Origin: origin.URL, File: filepath.Join(dir, "demo.toml")},
		mountpoint: filepath.Join(dir, "mount"),
	}
	if err := errors.Join(os.WriteFile(request.File, []byte(settings), 0o600), os.Mkdir(request.mountpoint, 0o700)); err != nil {
		return result, err
	}
	child, err := startDaemon(ctx, request, attached, os.Stderr)
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, child.stop()) }()
	at, err := control.Locate(request.mountpoint)
	if err != nil {
		return result, err
	}

	if result.Cold, err = origin.Read(ctx, request.mountpoint); err != nil {
		return result, err
	}
	// A status also waits for the fetched data to reach the disk.
	status, err := control.GetStatus.Do(ctx, at.Mount, control.None{})
	if err != nil {
		return result, err
	}
	result.Passthrough = status.FUSE.Passthrough
	result.Warm, err = origin.Read(ctx, request.mountpoint)
	return result, err
}

func showDemo(t display.Table, r demoResult) {
	t.Linef("Read %d files of %s twice, from an origin limited to %s/s with %s per request.",
		demo.Files, units.FormatSize(demo.FileSize), units.FormatSize(demo.Bandwidth), demo.Latency)
	t.Row()
	t.Row("", "TIME", "SPEED", "FROM THE ORIGIN")
	row := func(name string, p demo.Pass) {
		t.Row(name, fmt.Sprintf("%.3f s", p.Seconds), units.FormatSize(int64(float64(p.Bytes)/p.Seconds))+"/s", units.FormatSize(p.OriginBytes))
	}
	row("cold", r.Cold)
	row("warm", r.Warm)
	t.Row()
	path := "the kernel's page cache"
	if r.Passthrough {
		path = "FUSE passthrough"
	}
	t.Linef("Every byte matched. Warm was %.0f times as fast, with %s.", r.Cold.Seconds/r.Warm.Seconds, path)
	t.Row("Now with your own data: pfcfs mount URL DIRECTORY")
}
