// Package site tests pfcfs as a site runs it: many mounts in front of XRootD's
// own XCache and redirector.
package site
