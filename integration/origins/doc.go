// Package origins tests every kind of origin against a real server: first with
// one conformance suite on the origin interface, then through real mounts.
package origins
