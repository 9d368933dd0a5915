package s3

import (
	"slices"
	"strings"
)

// shadows holds the files of a listing that may yet hide a directory of the
// same name. Keys come in order, so "a/" can follow "a" only while the keys
// still begin with "a", and the rest are forgotten with each page.
type shadows []string

func (s *shadows) add(file string) { *s = append(*s, file) }

func (s shadows) has(name string) bool { return slices.Contains(s, name) }

func (s *shadows) turnPage() {
	if len(*s) > 0 {
		last := (*s)[len(*s)-1]
		*s = slices.DeleteFunc(*s, func(file string) bool { return !strings.HasPrefix(last, file) })
	}
}
