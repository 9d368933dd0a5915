package servers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
)

const (
	apacheModules = "/usr/lib/apache2/modules"
	nobody        = 65534
)

// ApacheOptions configures [Apache]. The zero value is open WebDAV.
type ApacheOptions struct {
	Listing Listing
	Extra   string // directives for the served directory
}

// Apache serves dir, which other users must be able to read, with Apache httpd.
func Apache(t T, dir string, options ApacheOptions) *Server {
	t.Helper()
	binary := Need(t, "apache2")
	NeedFile(t, apacheModules+"/mod_dav_fs.so")
	listing := map[Listing]string{WebDAV: "Dav On", HTMLIndex: "Options +Indexes"}[options.Listing]
	return Launch(t, "http", func(s *Server) *exec.Cmd {
		config := fmt.Sprintf(apacheConfig, apacheModules, s.Dir, s.Addr, dir, listing, options.Extra)
		// -X runs one process, which leaves no worker behind when it is killed.
		cmd := exec.Command(binary, "-X", "-f", writeFile(t, filepath.Join(s.Dir, "apache.conf"), config))
		if os.Geteuid() == 0 {
			// Left to drop root by itself, it would lose its Pdeathsig.
			check(t, os.Chown(s.Dir, nobody, nobody))
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
			cmd.Dir = s.Dir
		}
		return cmd
	})
}

const apacheConfig = `
LoadModule mpm_event_module %[1]s/mod_mpm_event.so
LoadModule authz_core_module %[1]s/mod_authz_core.so
LoadModule mime_module %[1]s/mod_mime.so
LoadModule dir_module %[1]s/mod_dir.so
LoadModule autoindex_module %[1]s/mod_autoindex.so
LoadModule dav_module %[1]s/mod_dav.so
LoadModule dav_fs_module %[1]s/mod_dav_fs.so
ServerRoot %[2]s
ServerName 127.0.0.1
DefaultRuntimeDir %[2]s
PidFile %[2]s/apache.pid
DavLockDB %[2]s/locks
ErrorLog %[2]s/error.log
CustomLog %[2]s/access.log "%%m %%>s %%B %%U %%{Range}i"
TypesConfig /dev/null
Listen %[3]s
ServerLimit 1
ThreadsPerChild 64
MaxRequestWorkers 64
DocumentRoot "%[4]s"
<Directory "%[4]s">
	Options FollowSymLinks
	%[5]s
	%[6]s
</Directory>
`
