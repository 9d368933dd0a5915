package mount_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pfcfs/integration/internal/rig"
)

// awkwardFiles returns files of the sizes and names that trip up a cache or a URL.
func awkwardFiles() map[string][]byte {
	files := map[string][]byte{}
	for seed, size := range []int{0, 1, 4095, 4097, block - 1, block, block + 1, 3*mib + 5} {
		files[fmt.Sprint("sizes/", size)] = rig.Data(seed, size)
	}
	for seed, name := range []string{
		"two words", " lead and trail ", "%#?+&:", "100%25", "a+b=c;d", `quote"'<b>`, "-n", "données 数据 🙂",
		strings.Repeat("n", 255), strings.Repeat("é", 127) + "x", "dir %#?+&:/deep/er/file",
	} {
		files["names/"+name] = rig.Data(100+seed, 1000+seed)
	}
	return files
}

func TestUnmodifiedProgramsAgreeWithTheOrigin(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		files := awkwardFiles()
		for name, data := range files {
			rig.WriteFile(t, filepath.Join(s.source, name), data)
		}
		rig.Must(t, os.Mkdir(filepath.Join(s.source, "empty"), 0o755))
		m, user := s.mount(t, rig.Options{}), rig.Self(t)
		compare := func() {
			for _, script := range []string{
				`find . -type f -exec sha256sum {} + | sort`,
				`find . -type f -printf '%p %s\n' -o -printf '%p %y\n' | sort`,
				`tar -c --sort=name --mode=755 --mtime=@0 --owner=0 --group=0 . | sha256sum`,
			} {
				if got, want := shell(t, user, m.Dir, script), shell(t, user, s.source, script); got != want {
					t.Errorf("%s\nin the mount:\n%s\nat the origin:\n%s", script, got, want)
				}
			}
			if result := user.Exec("diff", "-r", s.source, m.Dir); result.Code != 0 {
				t.Errorf("diff -r: %v", result)
			}
		}
		compare()
		for name, data := range files {
			if len(data) > 0 {
				rig.Eventually(t, name+" is sealed", func() bool { return m.Info(name).Sealed })
			}
		}
		compare()
	})
}

func TestMappingsAgreeWithTheOrigin(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		files := awkwardFiles()
		for name, data := range files {
			rig.WriteFile(t, filepath.Join(s.source, name), data)
		}
		m := s.mount(t, rig.Options{})
		reader := rig.NewReader(t)
		for range 2 {
			for name, want := range files {
				got, err := reader.MapFile(m.Path(name))
				rig.Must(t, err)
				rig.SameBytes(t, name, got, want)
			}
			rig.Eventually(t, "the largest file is sealed", func() bool { return m.Info(fmt.Sprint("sizes/", 3*mib+5)).Sealed })
		}
	})
}

// installShell puts a real executable at the origin.
func installShell(t *testing.T, s setup, name string) {
	t.Helper()
	path := filepath.Join(s.source, name)
	rig.WriteFile(t, path, rig.ReadFile(t, "/bin/sh"))
	rig.Must(t, os.Chmod(path, 0o755))
}

func TestAProgramRunsFromTheMount(t *testing.T) {
	eachSetup(t, func(t *testing.T, s setup) {
		installShell(t, s, "bin/sh")
		m := s.mount(t, rig.Options{})
		run := func() {
			if result := rig.Exec(t, m.Path("bin/sh"), "-c", "echo $((6 * 7))"); result.Stdout != "42\n" {
				t.Fatal(result)
			}
		}
		run()
		cacheWhole(t, m, "bin/sh", rig.ReadFile(t, "/bin/sh"))
		run()
	})
}
