package servers

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// XRootDOptions configures a data server. The zero value lets anyone read over
// root://.
type XRootDOptions struct {
	HTTP      bool // also speak HTTP on the same port, and make URL an HTTP one
	Checksums bool // answer queries for adler32 and md5
	// Certificate, with the Authority that issued it, offers TLS and makes URL
	// a roots:// or https:// one.
	Certificate *KeyPair
	Authority   *Authority
	// Tokens lets in only bearers of its tokens. It needs a Certificate.
	Tokens *Issuer
	// Config holds further directives.
	Config string
}

// XRootD serves dir, which must be readable by all, as from [TempDir]. XRootD
// has no setting for the address to listen on, so it listens on all of them and
// is told to refuse every client but this machine.
func XRootD(t T, dir string, o XRootDOptions) *Server {
	t.Helper()
	scheme := "root"
	if o.HTTP {
		scheme = "http"
	}
	if o.Certificate != nil {
		scheme += "s"
	}
	return Launch(t, scheme, func(s *Server) *exec.Cmd {
		config := fmt.Sprintf("all.export / r/o\noss.localroot %s\n", dir)
		if o.Checksums {
			config += "xrootd.chksum adler32 md5\n"
		}
		if o.Certificate != nil {
			key, err := os.ReadFile(o.Certificate.KeyFile)
			check(t, err)
			keyFile := writeFile(t, filepath.Join(s.Dir, "key.pem"), string(key))
			check(t, os.Chmod(keyFile, 0o600))
			handOver(t, keyFile)
			config += fmt.Sprintf("xrd.tls %s %s\nxrd.tlsca certfile %s\n", o.Certificate.CertFile, keyFile, o.Authority.CAFile)
		}
		if o.HTTP {
			config += fmt.Sprintf("xrd.protocol http:%d libXrdHttp.so\n", s.Port)
		}
		if o.Tokens != nil {
			config += o.Tokens.configure(s)
		}
		return xrootdCommand(t, "xrootd", s, config+o.Config)
	})
}

// xrootdCommand returns xrootd or cmsd, to listen on s.Port.
func xrootdCommand(t T, binary string, s *Server, config string) *exec.Cmd {
	t.Helper()
	if !strings.Contains(config, "all.adminpath") {
		config += "\nall.adminpath " + s.Dir
	}
	if s.Port != 0 {
		config += fmt.Sprintf("\nxrd.port %d", s.Port)
	}
	config += "\nxrd.allow host localhost\nall.pidpath " + s.Dir + "\n"
	handOver(t, s.Dir)
	// Without a pid file to put it beside, it writes a manifest to a fixed name in /tmp.
	cmd := exec.Command(Need(t, binary), "-I", "v4", "-s", filepath.Join(s.Dir, "pid"), "-c", writeFile(t, filepath.Join(s.Dir, binary+".cfg"), config))
	cmd.Dir = s.Dir
	cmd.Env = append(os.Environ(), "XDG_CACHE_HOME="+s.Dir, "HOME="+s.Dir)
	// XRootD refuses to run as root. Its own -R would change the user after the
	// parent-death signal was set, which clears that.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: xrootdUser(t)}
	return cmd
}

// xrootdUser returns whom to run as, or nil if we are not root.
func xrootdUser(t T) *syscall.Credential {
	t.Helper()
	if os.Geteuid() != 0 {
		return nil
	}
	Need(t, "xrootd")
	account, err := user.Lookup("xrootd")
	check(t, err)
	uid, err := strconv.ParseUint(account.Uid, 10, 32)
	check(t, err)
	gid, err := strconv.ParseUint(account.Gid, 10, 32)
	check(t, err)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

// handOver makes paths the property of XRootD's user.
func handOver(t T, paths ...string) {
	t.Helper()
	if owner := xrootdUser(t); owner != nil {
		for _, path := range paths {
			check(t, os.Chown(path, int(owner.Uid), int(owner.Gid)))
		}
	}
}
