package load_test

import (
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/synthetic"
)

// Four times as many files are open as the daemon may have descriptors.
func TestALowDescriptorLimitFailsNoRead(t *testing.T) {
	t.Parallel()
	origin := synthetic.New(t)
	files := putFiles(origin, 1024, 5000)
	m := rig.Prepare(t, rig.Options{Origin: origin.URL, Config: "ttl = \"1h\"\n"})
	user := rig.Self(t)
	start := func() *rig.Process {
		args := append([]string{"-c", `ulimit -n 256 && exec "$@"`, "sh", rig.Binary(t)}, m.MountArgs()...)
		daemon := user.Start(user.Command("sh", args...))
		rig.Eventually(t, "the mount appears", func() bool { return rig.IsMounted(m.Dir) })
		return daemon
	}
	readAll := func() {
		open, closeAll := openAll(t, m, files)
		defer closeAll()
		const readers = 32
		together(t, readers, func(reader int) error {
			for i := reader; i < len(files); i += readers {
				if err := files[i].Check(open[i], 0, files[i].Size); err != nil {
					return err
				}
			}
			return nil
		})
		m.Status() // it still has a descriptor for that
	}
	stop := func(daemon *rig.Process) {
		m.MustRun("umount", "--force", m.Dir)
		if result := daemon.Wait(); result.Code != 0 {
			t.Fatal(result)
		}
	}

	daemon := start()
	readAll()
	rig.Eventually(t, "all files are cached", func() bool { return m.Run("warm", m.Dir).Code == 0 })
	stop(daemon)

	origin.Stop()
	daemon = start()
	readAll()
	stop(daemon)
}
