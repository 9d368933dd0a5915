// Package prefetch names the ways in which a cache fetches ahead of its readers.
package prefetch

import (
	"fmt"
	"strings"
)

// Mode says how much is prefetched. The zero Mode is Auto.
type Mode string

const (
	// Auto follows the reads.
	Auto Mode = "auto"
	// Off fetches only the blocks that are read.
	Off Mode = "off"
	// Whole fetches all of a file for as long as it is open, as XCache does.
	Whole Mode = "whole"
)

// ParseMode reads a Mode in any letter case. The empty string is Auto.
func ParseMode(s string) (Mode, error) {
	switch mode := Mode(strings.ToLower(strings.TrimSpace(s))); mode {
	case "":
		return Auto, nil
	case Auto, Off, Whole:
		return mode, nil
	}
	return "", fmt.Errorf("unknown prefetch mode %q: use auto, off or whole", s)
}
