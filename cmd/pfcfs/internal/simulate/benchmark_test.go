package simulate

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"pfcfs/monitor"
)

var benchmarkRecords = flag.Float64("records", 10_000_000, "records in the trace of BenchmarkReplay")

// writeCloseLog writes a mix of the synthetic workloads as a mount would log it.
func writeCloseLog(name string, records float64) error {
	g := newGenerator(1, 1.02*records/(readsPerDay*syntheticDays))
	g.skewed(0.7*readsPerDay, mostOfIt)
	g.campaigns(0.25 * readsPerDay)
	g.scans(0.05 * readsPerDay)
	log, err := os.Create(name)
	if err != nil {
		return err
	}
	sortByTime(g.trace.accesses)
	out := bufio.NewWriterSize(log, 1<<20)
	encoder := json.NewEncoder(out)
	for _, a := range g.trace.accesses[:min(len(g.trace.accesses), int(records))] {
		f := g.trace.files[a.file]
		_ = encoder.Encode(&monitor.CloseRecord{ // Flush reports a failed write
			Event: "file_close", Path: f.path, Size: f.size, BlockSize: 1 << 17, Blocks: f.size >> 17, BlocksDone: a.bytes >> 17,
			AccessCount: 1, AttachTime: int64(a.at) - 600, DetachTime: int64(a.at), Remotes: []string{"origin.example:1094"},
			BytesMissed: a.bytes, BytesToDisk: a.bytes, Opens: 1, Sequential: a.sequential,
		})
	}
	return errors.Join(out.Flush(), log.Close())
}

func cpuSeconds(b *testing.B) float64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()).Seconds()
}

// BenchmarkReplay needs 3.5 GB in $TMPDIR. Both tiers are too small for the
// trace, so that placement and the purge have work to do throughout.
func BenchmarkReplay(b *testing.B) {
	name := filepath.Join(b.TempDir(), "close.log")
	if err := writeCloseLog(name, *benchmarkRecords); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		began, before := time.Now(), cpuSeconds(b)
		trace, err := Load(b.Context(), []string{name}, nil, nil)
		if err != nil {
			b.Fatal(err)
		}
		loading, distinct := time.Since(began), trace.summary.DistinctBytes
		loadingCPU := cpuSeconds(b) - before
		for unit, policies := range map[string][]string{"s/auto": {"auto"}, "s/all-seven": nil} {
			began, before = time.Now(), cpuSeconds(b)
			run(b, trace, distinct/50, distinct/2, Options{Policies: policies})
			b.ReportMetric((loading + time.Since(began)).Seconds(), unit)
			b.ReportMetric(loadingCPU+cpuSeconds(b)-before, "cpu-"+unit)
		}
		b.ReportMetric(loading.Seconds(), "s/parse")
		b.ReportMetric(float64(trace.summary.Records), "records")
		b.ReportMetric(float64(trace.summary.Files), "files")
	}
}
