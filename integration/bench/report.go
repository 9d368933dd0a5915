package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// target compares pfcfs's pass with what it should reach. It returns the ratio
// found, empty if its yardstick was not run, and the ratio wanted.
type target func(own sample, r results) (found, wanted string, met bool)

func (s sample) rate() float64 { return float64(s.bytes) / s.elapsed.Seconds() }

// roundTrips is the time that one round trip per read would take, over the time taken.
func (s sample) roundTrips() float64 {
	return float64(s.reads) * roundTrip.Seconds() / s.elapsed.Seconds()
}

func speedOf(workload, subject string, least float64, yardstick string) target {
	return func(own sample, r results) (string, string, bool) {
		wanted := fmt.Sprintf("≥ %.2gx", least)
		other, ok := r.median(cell{workload, subject})
		if !ok {
			return "", wanted, false
		}
		ratio := own.rate() / other.rate()
		return fmt.Sprintf("%.2fx the speed of %s", ratio, yardstick), wanted, ratio >= least
	}
}

// beatsRoundTrips also limits the bytes fetched per byte read, unless mostBytes is 0.
func beatsRoundTrips(least, mostBytes float64) target {
	return func(own sample, _ results) (string, string, bool) {
		found := fmt.Sprintf("%.1fx the speed of a round trip for each of %d reads", own.roundTrips(), own.reads)
		wanted := fmt.Sprintf("≥ %gx", least)
		met := own.roundTrips() >= least
		if mostBytes > 0 {
			wanted += fmt.Sprintf(", ≤ %gx bytes", mostBytes)
			met = met && float64(own.fetched) <= mostBytes*float64(own.bytes)
		}
		return found, wanted, met
	}
}

// oneRoundTripEach allows a tenth more, for the open and for work on this side.
func oneRoundTripEach(own sample, _ results) (string, string, bool) {
	const block, most = 128 * kib, 1.1
	trips, blocks := 1/own.roundTrips(), float64(own.fetched)/block/float64(own.reads)
	return fmt.Sprintf("%.2f round trips and %.2f blocks a read", trips, blocks), fmt.Sprintf("≤ %g of each", most), max(trips, blocks) <= most
}

func throughput(s sample) string { return fmt.Sprintf("%.0f MiB/s", s.rate()/mib) }

func timeAndBytes(s sample) string {
	return fmt.Sprintf("%.2f s, %.1fx bytes", s.elapsed.Seconds(), float64(s.fetched)/float64(s.bytes))
}

func timePerRead(s sample) string {
	return fmt.Sprintf("%.2f µs", float64(s.elapsed)/float64(time.Microsecond)/float64(s.reads))
}

func report(out io.Writer, o options, r results) {
	fmt.Fprintf(out, "%s. Link: %v round trip, %d MiB window.", machine(), roundTrip, window/mib)
	if o.shrink > 1 {
		fmt.Fprintf(out, " Data shrunk %d times: the targets are for the full size.", o.shrink)
	}
	row := func(cells ...string) { fmt.Fprintf(out, "| %s |\n", strings.Join(cells, " | ")) }

	fmt.Fprint(out, "\n\n")
	header := []string{"workload"}
	for _, s := range o.subjects {
		header = append(header, s.title)
	}
	row(header...)
	row(slices.Repeat([]string{"---"}, len(header))...)
	for _, w := range o.workloads {
		cells := []string{w.title}
		for _, s := range o.subjects {
			cells = append(cells, describe(w, cell{w.name, s.name}, o, r))
		}
		row(cells...)
	}

	fmt.Fprintln(out)
	row("workload", "pfcfs", "target", "met")
	row("---", "---", "---", "---")
	for _, w := range o.workloads {
		own, ok := r.median(cell{w.name, "pfcfs"})
		if !ok {
			continue
		}
		switch found, wanted, met := w.target(own, r); {
		case found == "":
			row(w.title, "nothing to compare with", wanted, "")
		case met:
			row(w.title, found, wanted, "yes")
		default:
			row(w.title, found, wanted, "**no**")
		}
	}
}

func describe(w workload, c cell, o options, r results) string {
	if result, ok := r.median(c); ok {
		return w.figure(result)
	}
	switch err := r[c].err; {
	case err == nil:
		return ""
	case errors.Is(err, errMissing):
		return "not installed"
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Sprintf("over %v", o.limit)
	}
	return "failed"
}

func machine() string {
	cpu := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // the architecture will do without it
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			cpu = strings.TrimSpace(value)
		}
	}
	var name unix.Utsname
	var system unix.Sysinfo_t
	_, _ = unix.Uname(&name), unix.Sysinfo(&system) // these fail only on a bad pointer
	return fmt.Sprintf("%d cores of %s, %.0f GiB, Linux %s, %s, uid %d", runtime.NumCPU(), cpu,
		float64(system.Totalram)*float64(system.Unit)/(1<<30), unix.ByteSliceToString(name.Release[:]), runtime.Version(), os.Geteuid())
}
