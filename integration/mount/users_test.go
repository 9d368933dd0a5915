package mount_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

func TestAnOrdinaryUserMountsThroughFusermount(t *testing.T) {
	t.Parallel()
	user := rig.OrdinaryUser(t, rig.Machine{})
	source, data := rig.TempDir(t), rig.Data(1, mib+1)
	rig.WriteFile(t, filepath.Join(source, "file"), data)
	m := rig.Mount(t, rig.Options{Origin: servers.Nginx(t, source, servers.NginxOptions{}).URL, User: user})
	read := func() {
		reader := user.NewReader()
		for _, whole := range []func(string) ([]byte, error){reader.ReadFile, reader.MapFile} {
			got, err := whole(m.Path("file"))
			rig.Must(t, err)
			rig.SameBytes(t, "file", got, data)
		}
		wantError(t, "a write", reader.OpenFlags(m.Path("file"), unix.O_WRONLY), unix.EROFS)
	}
	read()
	rig.Eventually(t, "the file is sealed", func() bool { return m.Info("file").Sealed })
	if status := m.Status().FUSE; status.Passthrough || !strings.HasPrefix(status.PassthroughReason, "needs ") {
		t.Errorf("status does not say what passthrough needs: %+v", status)
	}
	noChildHoldsTheDevice(t, m)

	m.Kill()
	m.Start()
	read()
	if status := m.Status(); status.BytesFetched() != 0 || status.FUSE.PageCacheOpens != 2 {
		t.Errorf("after a kill: %d bytes fetched, opens %+v", status.BytesFetched(), status.FUSE)
	}
	m.MustRun("umount", m.Dir)
	if result := m.Daemon().Wait(); result.Code != 0 || user.IsMounted(m.Dir) {
		t.Errorf("after umount: %v", result)
	}
}

func TestAnOrdinaryUserNeedsLeaveToAllowOthers(t *testing.T) {
	t.Parallel()
	options := rig.Options{Origin: rig.TempDir(t), Args: []string{"--allow-other"}, User: rig.OrdinaryUser(t, rig.Machine{})}
	refused(t, rig.Prepare(t, options), "user_allow_other")
	options.User = rig.OrdinaryUser(t, rig.Machine{FuseConf: "user_allow_other\n"})
	rig.Mount(t, options).Stop()
}

func TestOtherUsersGetInOnlyAsFarAsAllowed(t *testing.T) {
	t.Parallel()
	other, source := rig.OtherUser(t), rig.TempDir(t)
	for _, name := range []string{"public", "secret", "closed/inner"} {
		rig.WriteFile(t, filepath.Join(source, name), []byte(name))
	}
	rig.Must(t, os.Chmod(filepath.Join(source, "secret"), 0o600))
	rig.Must(t, os.Chmod(filepath.Join(source, "closed"), 0o700))
	m := rig.Mount(t, rig.Options{Origin: source})
	reader := other.NewReader()
	wantError(t, "by default", reader.Open(m.Path("public")), unix.EACCES)

	m.Stop()
	m.Options.Args = []string{"--allow-other"}
	m.Start()
	for name, want := range map[string]error{"public": nil, "secret": unix.EACCES, "closed/inner": unix.EACCES} {
		cacheWhole(t, m, name, []byte(name))
		got, err := reader.ReadFile(m.Path(name))
		if wantError(t, name, err, want); err == nil && string(got) != name {
			t.Errorf("%s holds %q", name, got)
		}
	}
}

func TestAUserNamespaceNeedsNoFusermount(t *testing.T) {
	t.Parallel()
	user, source := rig.OrdinaryUser(t, rig.Machine{NoFusermount: true}), rig.TempDir(t)
	if result := user.Exec("unshare", "--user", "--map-root-user", "--mount", "true"); result.Code != 0 {
		t.Skipf("no user namespaces for ordinary users: %s", result.Stderr)
	}
	rig.WriteFile(t, filepath.Join(source, "file"), []byte("inside"))
	m := rig.Prepare(t, rig.Options{Origin: source, User: user})
	refused(t, m, "fusermount3", "fuse3")
	if result := user.Run("run", "--config", m.ConfigFile, source, m.Dir, "--", "cat", m.Path("file")); result.Stdout != "inside" {
		t.Error(result)
	}
}
