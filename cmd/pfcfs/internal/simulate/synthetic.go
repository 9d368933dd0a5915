package simulate

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
)

const (
	hour = 3600.0
	day  = 24 * hour

	syntheticStart = 1_767_225_600 // 2026-01-01
	syntheticDays  = 45
	readsPerDay    = 4000
	catalogFiles   = 20_000
	filesPerDir    = 50
)

// workloads are invented, each to show one trait of real ones. Every file is
// about 2 GB, log-normally, and every workload makes about readsPerDay reads.
var workloads = map[string]func(*generator){
	"skewed":    func(g *generator) { g.skewed(readsPerDay, mostOfIt) },
	"sparse":    func(g *generator) { g.skewed(readsPerDay, fewColumns) },
	"campaigns": func(g *generator) { g.campaigns(0.8 * readsPerDay); g.skewed(0.2*readsPerDay, mostOfIt) },
	"scans":     func(g *generator) { g.skewed(0.6*readsPerDay, mostOfIt); g.scans(0.4 * readsPerDay) },
	"bursts":    func(g *generator) { g.bursts(readsPerDay) },
}

// Kinds lists the synthetic workloads.
func Kinds() []string { return slices.Sorted(maps.Keys(workloads)) }

// Synthetic generates 45 days of a workload. A kind and a seed always give the same trace.
func Synthetic(kind string, seed uint64) (*Trace, error) {
	workload, ok := workloads[strings.ToLower(kind)]
	if !ok {
		return nil, fmt.Errorf("unknown synthetic trace %q: use %s", kind, strings.Join(Kinds(), ", "))
	}
	g := newGenerator(seed, 1)
	workload(g)
	g.trace.summary.Synthetic = fmt.Sprintf("%s, seed %d", strings.ToLower(kind), seed)
	return g.trace, g.trace.finish()
}

type generator struct {
	*rand.Rand
	trace *Trace
	scale float64 // multiplies the files and the reads
	dirs  int
}

func newGenerator(seed uint64, scale float64) *generator {
	return &generator{Rand: rand.New(rand.NewPCG(seed, 0)), trace: newTrace(), scale: scale}
}

// input is a file, and the share of it that jobs are interested in.
type input struct {
	path  []byte
	size  int64
	share float64
}

func mostOfIt(g *generator) float64 { return 0.5 + 0.5*g.Float64() }

// fewColumns is log-uniform from 1% to 50%.
func fewColumns(g *generator) float64 { return 0.01 * math.Pow(50, g.Float64()) }

// dataset makes a directory of new files, which jobs read alike.
func (g *generator) dataset(area string, share float64) []input {
	g.dirs++
	files := make([]input, filesPerDir)
	for i := range files {
		files[i] = input{
			path:  fmt.Appendf(nil, "/synthetic/%s/set%05d/file%02d.root", area, g.dirs, i),
			size:  int64(1.7e9 * math.Exp(0.6*g.NormFloat64())),
			share: share,
		}
	}
	return files
}

// read has a job read between 80% and all of the interesting share.
func (g *generator) read(file input, at float64) {
	g.add(file, at, int64(float64(file.size)*file.share*(0.8+0.2*g.Float64())))
}

func (g *generator) add(file input, at float64, bytes int64) {
	if at >= 0 && at < syntheticDays*day {
		g.trace.add(&record{
			path: file.path, size: file.size, at: syntheticStart + int64(at), bytes: bytes, sequential: bytes == file.size,
		})
	}
}

// skewed draws independent reads from a fixed catalog, by Zipf's law with
// exponent 0.9. The files of a directory have neighbouring ranks.
func (g *generator) skewed(perDay float64, share func(*generator) float64) {
	var files []input
	for float64(len(files)) < catalogFiles*g.scale {
		files = append(files, g.dataset("catalog", share(g))...)
	}
	const rise = 1 - 0.9
	top := math.Pow(float64(len(files)+1), rise)
	for range int(perDay * g.scale * syntheticDays) {
		rank := int(math.Pow(1+g.Float64()*(top-1), 1/rise)) - 1
		g.read(files[min(rank, len(files)-1)], g.Float64()*syntheticDays*day)
	}
}

// campaigns start at random. Each works on 2 to 8 new directories for 2 to 8
// days, in 4 to 20 passes of two hours over all their files.
func (g *generator) campaigns(perDay float64) {
	const readsEach, lead = 5 * filesPerDir * 12, 5
	for range int(perDay * g.scale * (syntheticDays + lead) / readsEach) {
		var files []input
		share := mostOfIt(g)
		for range 2 + g.IntN(7) {
			files = append(files, g.dataset("campaign", share)...)
		}
		start, length := (g.Float64()*(syntheticDays+lead)-lead)*day, (2+6*g.Float64())*day
		for range 4 + g.IntN(17) {
			pass := start + g.Float64()*length
			for _, file := range files {
				g.read(file, pass+g.Float64()*2*hour)
			}
		}
	}
}

// scans read new files once, for six hours every third day. Every second scan
// is a plain copy.
func (g *generator) scans(perDay float64) {
	for scan := range syntheticDays / 3 {
		start := (float64(scan) + g.Float64()) * 3 * day
		for range int(3 * perDay * g.scale / filesPerDir) {
			for _, file := range g.dataset("scan", 1) {
				if at := start + g.Float64()*6*hour; scan%2 == 0 {
					g.add(file, at, file.size)
				} else {
					g.read(file, at)
				}
			}
		}
	}
}

// bursts read each file a few times within hours and never again: after every
// read, another follows with odds of 5 to 1. The count so far predicts nothing,
// which is LRU's best case.
func (g *generator) bursts(perDay float64) {
	for range int(perDay * g.scale * syntheticDays / 6 / filesPerDir) {
		for _, file := range g.dataset("burst", mostOfIt(g)) {
			at := g.Float64() * syntheticDays * day
			for again := true; again; again = g.IntN(6) > 0 {
				g.read(file, at)
				at += g.ExpFloat64() * hour
			}
		}
	}
}
