// Package display writes figures and names for a person at a terminal.
//
// File names come from the origin and may hold anything, so all that is
// printed passes through Text.
package display

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"pfcfs/monitor"
)

// Text spells out, as Go escapes, the characters that a terminal would act on
// and the bytes that are not UTF-8.
func Text(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || n > 1) {
			out.WriteString(s[:n])
		} else {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(s[:n]), `"`))
		}
		s = s[n:]
	}
	return out.String()
}

// Count writes "1 file" or "2 files".
func Count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// Percent writes part as a share of whole, or "-" if there is no whole.
func Percent(part, whole int64) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(whole))
}

// Total is all the bytes of t.
func Total(t monitor.Traffic) int64 { return t.BytesHit + t.BytesMissed + t.BytesBypassed }

// HitRate writes the share of t that came from the cache.
func HitRate(t monitor.Traffic) string { return Percent(t.BytesHit, Total(t)) }

// Table lines up rows in columns. A row of one cell ends the columns above it.
type Table struct{ w *tabwriter.Writer }

// NewTable returns a table that reaches w at Flush.
func NewTable(w io.Writer) Table { return Table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

// Row adds a row. With no cells it is a blank line.
func (t Table) Row(cells ...string) {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		safe[i] = Text(cell)
	}
	fmt.Fprintln(t.w, strings.Join(safe, "\t"))
}

// Linef adds a line of its own.
func (t Table) Linef(format string, args ...any) { t.Row(fmt.Sprintf(format, args...)) }

// Flush writes the table.
func (t Table) Flush() error { return t.w.Flush() }
