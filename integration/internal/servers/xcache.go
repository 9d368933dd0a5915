package servers

import (
	"fmt"
	"os/exec"
)

// XCacheOptions configures an XCache. The zero value leaves its defaults.
type XCacheOptions struct {
	Dir    string // where it keeps its copies, as from TempDir; by default a new directory
	Config string // further directives, such as "pfc.prefetch 0"
}

// XCache starts XRootD's caching proxy in front of the root:// server at
// origin, which is HOST:PORT.
func XCache(t T, origin string, o XCacheOptions) *Server {
	t.Helper()
	if o.Dir == "" {
		o.Dir = TempDir(t)
	}
	handOver(t, o.Dir)
	// It refuses to start with less memory, and on a disk past its watermarks it
	// would purge what a test has just read.
	const caching = "pss.cachelib libXrdPfc.so\npfc.ram 1g\npfc.diskusage 0.98 0.99\n"
	return proxy(t, origin, fmt.Sprintf("%soss.localroot %s\n%s", caching, o.Dir, o.Config))
}

// XRootDProxy starts a proxy that keeps nothing.
func XRootDProxy(t T, origin string) *Server {
	t.Helper()
	return proxy(t, origin, "")
}

func proxy(t T, origin, config string) *Server {
	t.Helper()
	return Launch(t, "root", func(s *Server) *exec.Cmd {
		return xrootdCommand(t, "xrootd", s, fmt.Sprintf("all.export /\nofs.osslib libXrdPss.so\npss.origin %s\n%s", origin, config))
	})
}
