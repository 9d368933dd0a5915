// Package units reads and writes sizes and durations as pfcfs spells them in
// flags, in the configuration and in quota files.
package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"
)

var (
	sizePattern = regexp.MustCompile(`^(\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})[\s\x{a0}\x{202f}]*(?:([kmgtp])(ib|i|b)?|b)?$`)
	daysPattern = regexp.MustCompile(`^(\d+(?:\.\d*)?|\.\d+)d(\d.*)?$`)
)

// ParseSize reads a number of bytes, which may have a fraction and a unit in
// any letter case: k, m, g, t, p and KiB, MiB... are binary; kB, MB... are decimal.
func ParseSize(text string) (int64, error) {
	parts := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil {
		return 0, fmt.Errorf("%.60q is not a size: write a number and a unit, such as 512MiB, 1.5G or 20GB", text)
	}
	size, _ := new(big.Rat).SetString(parts[1])
	if parts[2] != "" {
		base := big.NewRat(1024, 1)
		if parts[3] == "b" {
			base = big.NewRat(1000, 1)
		}
		for range strings.Index("kmgtp", parts[2]) + 1 {
			size.Mul(size, base)
		}
	} else if !size.IsInt() {
		return 0, fmt.Errorf("%q is not a whole number of bytes: add a unit, such as GiB", text)
	}
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	if !bytes.IsInt64() {
		return 0, fmt.Errorf("the size %q is too large", text)
	}
	return bytes.Int64(), nil
}

// FormatSize writes a size for people, in binary units: "1.5 GiB".
func FormatSize(bytes int64) string {
	if -1024 < bytes && bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	size, unit := float64(bytes)/1024, 0
	for ; max(size, -size) >= 1023.95; unit++ {
		size /= 1024
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}

// ParseDuration reads what time.ParseDuration does, in any letter case, and
// days as well: "30d", "1d12h". It refuses a negative duration.
func ParseDuration(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.Join(strings.Fields(text), ""))
	hours := "0"
	if parts := daysPattern.FindStringSubmatch(rest); parts != nil {
		hours, rest = parts[1]+"h", "0"+parts[2]
	}
	day, dayErr := time.ParseDuration(hours)
	duration, err := time.ParseDuration(rest)
	if err != nil || dayErr != nil || duration < 0 {
		return 0, fmt.Errorf("%.60q is not a duration: write a number and a unit, such as 30s, 5m, 12h or 30d", text)
	}
	if day > (1<<63-1-duration)/24 {
		return 0, fmt.Errorf("the duration %q is too long", text)
	}
	return 24*day + duration, nil
}
