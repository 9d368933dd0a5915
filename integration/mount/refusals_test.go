package mount_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

// refused checks that mounting gives one clear message and leaves nothing mounted.
func refused(t *testing.T, m *rig.Mounted, words ...string) {
	t.Helper()
	wantRefusal(t, m.Run(m.MountArgs()...), words...)
	if user := m.Options.User; rig.IsMounted(m.Dir) || user != nil && user.IsMounted(m.Dir) {
		t.Errorf("%s is mounted", m.Dir)
	}
}

func TestAWrongOriginIsRefused(t *testing.T) {
	t.Parallel()
	nginx := servers.Nginx(t, rig.TempDir(t), servers.NginxOptions{})
	refused(t, rig.Prepare(t, rig.Options{Origin: "htp://" + nginx.Addr}), "htp")
	refused(t, rig.Prepare(t, rig.Options{Origin: nginx.URL + "/no/such"}), "/no/such")
	refused(t, rig.Prepare(t, rig.Options{Origin: filepath.Join(rig.TempDir(t), "absent")}), "absent")
}

func TestAnUnreachableOriginWithAnEmptyCacheIsRefused(t *testing.T) {
	t.Parallel()
	// A port that is bound but not listening refuses connections, and stays ours.
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	rig.Must(t, err)
	defer unix.Close(socket)
	rig.Must(t, unix.Bind(socket, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := unix.Getsockname(socket)
	rig.Must(t, err)
	address := fmt.Sprint("127.0.0.1:", bound.(*unix.SockaddrInet4).Port)
	refused(t, rig.Prepare(t, rig.Options{Origin: "http://" + address, Args: []string{"--timeout", "2s"}}), address)
}

func TestAnUnusableMountpointIsRefused(t *testing.T) {
	t.Parallel()
	m := rig.Prepare(t, rig.Options{Origin: rig.TempDir(t)})
	rig.Must(t, os.Remove(m.Dir))
	refused(t, m, m.Dir, "does not exist")
	rig.WriteFile(t, m.Dir, nil)
	refused(t, m, m.Dir, "not a directory")
}

func TestWhatALiveMountUsesIsRefused(t *testing.T) {
	t.Parallel()
	source := rig.TempDir(t)
	rig.WriteFile(t, filepath.Join(source, "file"), []byte("data"))
	live := rig.Mount(t, rig.Options{Origin: source})
	refused(t, rig.Prepare(t, rig.Options{Origin: source, SSDDir: live.SSDDir}), live.SSDDir, "in use")

	second := rig.Prepare(t, rig.Options{Origin: source})
	second.Dir = live.Dir
	wantRefusal(t, second.Run(second.MountArgs()...), live.Dir, "already mounted")
	rig.SameBytes(t, "the first mount", rig.ReadFile(t, live.Path("file")), []byte("data"))
	live.Stop()
}

func TestAClosedDeviceIsRefused(t *testing.T) {
	t.Parallel()
	user := rig.OrdinaryUser(t, rig.Machine{ClosedDevice: true})
	refused(t, rig.Prepare(t, rig.Options{Origin: rig.TempDir(t), User: user}), "/dev/fuse", "permission denied")
}

func TestABadConfigurationLineIsRefused(t *testing.T) {
	t.Parallel()
	m := rig.Prepare(t, rig.Options{Origin: rig.TempDir(t), Config: "ttl = \"1m\"\n\nblok_size = \"128KiB\"\n"})
	refused(t, m, "pfcfs.toml:3", "blok_size")
}

func TestTheOriginsErrorsBecomeErrnos(t *testing.T) {
	t.Parallel()
	errnos := map[int]error{http.StatusNotFound: unix.ENOENT, http.StatusUnauthorized: unix.EACCES, http.StatusTeapot: unix.EIO}
	var locations string
	for code := range errnos {
		locations += fmt.Sprintf("location /%d { return %[1]d; }\n", code)
	}
	nginx := servers.Nginx(t, rig.TempDir(t), servers.NginxOptions{Extra: locations})
	m := rig.Mount(t, rig.Options{Origin: nginx.URL})
	for code, want := range errnos {
		_, err := os.Stat(m.Path(fmt.Sprint(code)))
		wantError(t, http.StatusText(code), err, want)
	}
}
