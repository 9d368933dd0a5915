package simulate

import (
	"fmt"
	"html"
	"io"
	"math"
	"slices"
	"strings"

	"pfcfs/purge/units"
)

// The chart's frame, in pixels.
const (
	chartWidth, chartHeight = 780, 460
	plotLeft, plotRight     = 70.0, 620.0
	plotTop, plotBottom     = 60.0, 400.0
)

// strokes are told apart without colour vision too; the references are dashed.
var strokes = map[string]struct{ colour, dashes string }{
	"auto": {"#0072b2", "none"}, "frequency": {"#e69f00", "none"}, "bytes": {"#009e73", "none"},
	"jobs": {"#d55e00", "2 4"}, "dealer": {"#cc79a7", "none"}, LRU: {"#777777", "7 4"}, Clairvoyant: {"#000000", "7 4"},
}

// chart is hit rate against the size of one tier, on a logarithmic axis.
type chart struct {
	strings.Builder
	sizes []int64
	point func(Result) (size int64, rate float64)
}

// WriteSVG draws the SSD's hit rate against its size or, if the HDD's size is
// the one that varies, the hit rate of both tiers against that.
func (r Report) WriteSVG(w io.Writer) error {
	first, last := r.Results[0], r.Results[len(r.Results)-1]
	c := chart{point: func(r Result) (int64, float64) { return r.SSDSize, r.SSDHitRate }}
	title, axis, fixed := "Bytes served by the SSD", "SSD size", "HDD "+units.FormatSize(first.HDDSize)
	if first.HDDSize != last.HDDSize {
		c.point = func(r Result) (int64, float64) { return r.HDDSize, r.HitRate }
		title, axis, fixed = "Bytes served by either tier", "HDD size", "SSD "+units.FormatSize(first.SSDSize)
	}
	for _, result := range r.Results {
		size, _ := c.point(result)
		c.sizes = append(c.sizes, size)
	}
	c.sizes = slices.Compact(c.sizes)
	source := fmt.Sprintf("%d records", r.Trace.Records)
	if r.Trace.Synthetic != "" {
		source = "SYNTHETIC trace (" + r.Trace.Synthetic + ")"
	}

	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">
<title>%s</title>
<rect width="100%%" height="100%%" fill="white"/>
<text x="%g" y="26" font-size="16">%[3]s</text>
`, chartWidth, chartHeight, title, plotLeft)
	c.label(plotLeft, 44, "start", source+"; "+fixed)
	c.axes(axis)
	c.lines(r.Results)
	c.WriteString("</svg>\n")
	_, err := io.WriteString(w, c.String())
	return err
}

func (c *chart) x(size int64) float64 {
	if len(c.sizes) == 1 {
		return (plotLeft + plotRight) / 2
	}
	// A size of zero has no logarithm, and stands one halving left of the next.
	log := func(size int64) float64 {
		if size == 0 {
			return math.Log2(float64(c.sizes[1])) - 1
		}
		return math.Log2(float64(size))
	}
	low, high := log(c.sizes[0]), log(c.sizes[len(c.sizes)-1])
	return plotLeft + (plotRight-plotLeft)*(log(size)-low)/max(high-low, 1e-9)
}

func (c *chart) y(rate float64) float64 { return plotBottom - (plotBottom-plotTop)*rate }

func (c *chart) label(x, y float64, anchor, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y, anchor, html.EscapeString(text))
}

func (c *chart) axes(name string) {
	for percent := 0; percent <= 100; percent += 20 {
		y := c.y(float64(percent) / 100)
		fmt.Fprintf(c, `<path d="M%g %.1fH%g" stroke="#dddddd"/>`+"\n", plotLeft, y, plotRight)
		c.label(plotLeft-8, y+4, "end", fmt.Sprint(percent, "%"))
	}
	labelled := math.Inf(-1)
	for _, size := range c.sizes {
		x := c.x(size)
		fmt.Fprintf(c, `<path d="M%.1f %gV%g" stroke="#dddddd"/>`+"\n", x, plotTop, plotBottom+4)
		if x-labelled >= 64 {
			c.label(x, plotBottom+18, "middle", units.FormatSize(size))
			labelled = x
		}
	}
	c.label((plotLeft+plotRight)/2, plotBottom+44, "middle", name)
}

func (c *chart) lines(results []Result) {
	legend := plotTop
	for _, policy := range Policies() {
		stroke := strokes[policy]
		var points []string
		for _, result := range results {
			if size, rate := c.point(result); result.Policy == policy {
				points = append(points, fmt.Sprintf("%.1f,%.1f", c.x(size), c.y(rate)))
				fmt.Fprintf(c, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"><title>%s, %s: %.1f%%</title></circle>`+"\n",
					c.x(size), c.y(rate), stroke.colour, policy, units.FormatSize(size), 100*rate)
			}
		}
		if len(points) == 0 {
			continue
		}
		pen := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"`, stroke.colour, stroke.dashes)
		fmt.Fprintf(c, `<polyline points="%s" %s/>`+"\n", strings.Join(points, " "), pen)
		fmt.Fprintf(c, `<path d="M%g %gh30" %s/>`+"\n", plotRight+24, legend, pen)
		c.label(plotRight+62, legend+4, "start", policy)
		legend += 20
	}
}
