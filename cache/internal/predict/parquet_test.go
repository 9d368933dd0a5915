package predict

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/parquet-go/parquet-go"
)

// writeParquet returns the footer of a real file, and where its column chunks begin.
func writeParquet(t testing.TB) (footer []byte, starts []float64) {
	type row struct {
		Number int64
		Word   string `parquet:",dict"`
		Flag   *bool
		Values []float64
	}
	var out bytes.Buffer
	writer := parquet.NewGenericWriter[row](&out, parquet.KeyValueMetadata("key", "value"),
		parquet.SortingWriterConfig(parquet.SortingColumns(parquet.Descending("Number"))))
	for group := range 20 {
		rows := slices.Repeat([]row{{Number: 1, Word: "word", Values: []float64{1, 2}}}, 10+group*group)
		if _, err := writer.Write(rows); err != nil {
			t.Fatal(err)
		}
		if err := writer.Flush(); err != nil {
			t.Fatal(err)
		}
	}
	if err := writer.Close(); err != nil {
		t.Fatal(err)
	}
	data := out.Bytes()
	file, err := parquet.OpenFile(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		t.Fatal(err)
	}
	for _, group := range file.Metadata().RowGroups {
		for _, chunk := range group.Columns {
			start := chunk.MetaData.DataPageOffset
			if chunk.MetaData.DictionaryPageOffset != 0 {
				start = chunk.MetaData.DictionaryPageOffset
			}
			starts = append(starts, float64(start))
		}
	}
	place, ok := Footer([TrailerSize]byte(data[len(data)-TrailerSize:]), int64(len(data)))
	if !ok {
		t.Fatal("no footer found")
	}
	return data[place.Offset:place.end()], starts
}

func TestFooterGivesEveryColumnChunk(t *testing.T) {
	footer, starts := writeParquet(t)
	layout := ParseFooter(footer)
	if layout == nil || !slices.Equal(layout.real[:len(layout.real)-1], starts) {
		t.Fatalf("got %v, want chunks at %v", layout, starts)
	}
	for cut := 0; cut < len(footer); cut += 97 {
		if ParseFooter(footer[:cut]) != nil {
			t.Fatalf("the first %d bytes of %d gave a layout", cut, len(footer))
		}
	}
}

func TestBadFootersAreRefused(t *testing.T) {
	for _, trailer := range []string{"\x10\x00\x00\x00PARE", "\x00\x00\x00\x00PAR1", "\xff\xff\xff\xffPAR1", "\x00\x00\x20\x00PAR1"} {
		if place, ok := Footer([TrailerSize]byte([]byte(trailer)), mib); ok {
			t.Errorf("%q gave a footer at %v", trailer, place)
		}
	}
	for name, footer := range map[string][]byte{
		"endless nesting": bytes.Repeat([]byte{0x1c}, maxFooter),
		"endless list":    []byte("\x49\xfc\xff\xff\xff\xff\xff\xff\xff\xff\x7f"),
		"endless string":  []byte("\x18\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"),
	} {
		if ParseFooter(footer) != nil {
			t.Errorf("%s gave a layout", name)
		}
	}
}

func FuzzFooter(f *testing.F) {
	footer, _ := writeParquet(f)
	f.Add(footer)
	f.Fuzz(func(t *testing.T, footer []byte) {
		s := newScan(t, 64*mib, 1)
		s.reader.SetLayout(ParseFooter(footer))
		for i := range int64(12) {
			s.read(i*i*100+i*mib, 100)
		}
	})
}

func TestLayoutMakesUnevenClustersPredictable(t *testing.T) {
	const columns, clusters = 20, 48
	for _, chosen := range [][]int{{3, 12}, {7}, {15, 2, 3, 9}} {
		random := rand.New(rand.NewPCG(1, 1))
		bounds := []float64{4}
		for range clusters {
			width := 120*kib + random.Float64()*240*kib
			for range columns {
				bounds = append(bounds, bounds[len(bounds)-1]+width*(0.8+0.4*random.Float64()))
			}
		}
		s := newScan(t, int64(bounds[len(bounds)-1])+mib, 1)
		s.read(s.size-64*kib, 64*kib)
		asked := 0
		for cluster := range clusters {
			for _, column := range chosen {
				at := cluster*columns + column
				s.read(int64(bounds[at]), int64(bounds[at+1]-bounds[at]))
				if s.reader.WantsLayout() {
					s.reader.SetLayout(newLayout(bounds, columns))
					asked++
				}
			}
		}
		speedUp, cost := float64(s.calls)/float64(s.trips), float64(s.fetched())/float64(s.asked)
		t.Logf("columns %v: %.1f chunks per round trip, fetching %.2fx", chosen, speedUp, cost)
		if asked != 1 || speedUp < 4 || cost > 4 {
			t.Errorf("asked for the layout %d times; want once, 4 chunks per round trip and at most 4x", asked)
		}
	}
}
