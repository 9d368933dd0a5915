// Package entryname holds the rule for the names that a listing may hand out.
package entryname

import "strings"

// Valid reports whether name is one component that leads to a child.
func Valid(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.ContainsAny(name, "/\x00")
}
