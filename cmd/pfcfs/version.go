package main

import (
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/display"
)

// version is set when a package is linked, with -X main.version=...
var version string

// build says what this program was made from.
type build struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

// thisBuild falls back on the version that Go works out from a clone's tags and
// commit, and on "dev" if it was built without that.
func thisBuild() build {
	b := build{Version: version, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		if b.Version == "" && info.Main.Version != "(devel)" {
			b.Version = info.Main.Version
		}
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				b.Commit = setting.Value
			}
		}
	}
	if b.Version == "" {
		b.Version = "dev"
	}
	return b
}

func versionCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  pfcfs version",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return show(cmd, thisBuild(), func(t display.Table, b build) {
				t.Linef("pfcfs %s (%s, %s)", b.Version, b.Go, b.Platform)
			})
		},
	})
}
