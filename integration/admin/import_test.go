package admin

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

func TestAnImportedConfigurationMounts(t *testing.T) {
	rig.NeedFUSE(t)
	server := servers.XRootD(t, newOrigin(t, "store/a", "store/tmp/b", "private/c"), servers.XRootDOptions{})
	address, err := url.Parse(server.URL)
	rig.Must(t, err)
	dir := rig.TempDir(t)
	rig.WriteFile(t, dir+"/blacklist", []byte("/store/tmp/*\n"))
	rig.WriteFile(t, dir+"/xcache.cfg", fmt.Appendf(nil, `
		pss.origin %s
		all.export /store
		oss.localroot %s
		pfc.diskusage 0.9999 0.9998 files 16m 32m 64m
		pfc.dirstats maxdepth 2
		pfc.decisionlib libXrdBlacklistDecision.so blacklist
		xrootd.chksum adler32`, address.Host, dir))

	imported := exits(t, rig.Run(t, "config", "import", dir+"/xcache.cfg"), 0)
	contains(t, imported.Stderr, "line 8, xrootd.chksum")
	m := rig.Mount(t, rig.Options{Config: imported.Stdout})
	m.MustRun("config", "check", m.ConfigFile)

	rig.SameBytes(t, "store/a", rig.ReadFile(t, m.Path("store/a")), rig.Data(0, fileSize))
	rig.SameBytes(t, "store/tmp/b", rig.ReadFile(t, m.Path("store/tmp/b")), rig.Data(1, fileSize))
	if a, b := m.Info("store/a").CachedBytes, m.Info("store/tmp/b").CachedBytes; a != fileSize || b != 0 {
		t.Errorf("cached: %d bytes of a, and %d of the blacklisted b", a, b)
	}
	if err := syscall.Access(m.Path("private"), 0); !os.IsNotExist(err) {
		t.Errorf("a path that XCache did not export: %v", err)
	}
	m.Stop()
	contains(t, string(rig.ReadFile(t, filepath.Join(dir, "DirStat.json"))), `"store"`)
}
