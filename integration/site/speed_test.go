package site

import (
	"crypto/sha256"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
	"pfcfs/integration/internal/slowlink"
)

// BenchmarkColdRoot reads one file over the slow link, with default settings:
// by xrdcp, which stores nothing, and through a new mount, which stores it all.
func BenchmarkColdRoot(b *testing.B) {
	const size = 512 << 20
	dir, data := servers.TempDir(b), rig.Data(1, size)
	rig.WriteFile(b, filepath.Join(dir, "file"), data)
	want := sha256.Sum256(data)
	link, err := slowlink.Start(servers.XRootD(b, dir, servers.XRootDOptions{}).Addr, slowlink.Options{})
	rig.Must(b, err)
	b.Cleanup(link.Close)

	var copying, mounted time.Duration
	for b.Loop() {
		start := time.Now()
		if output, err := exec.Command(servers.Need(b, "xrdcp"), "--silent", "--force", "root://"+link.Addr+"//file", os.DevNull).CombinedOutput(); err != nil {
			b.Fatalf("xrdcp: %v: %s", err, output)
		}
		copying += time.Since(start)

		m := rig.Mount(b, rig.Options{Origin: "root://" + link.Addr, SSD: 2 * size})
		clear(data)
		start = time.Now()
		file, err := os.Open(m.Path("file"))
		rig.Must(b, err)
		for rest := data; len(rest) > 0; rest = rest[1<<20:] {
			_, err := io.ReadFull(file, rest[:1<<20])
			rig.Must(b, err)
		}
		rig.Must(b, file.Close())
		mounted += time.Since(start)
		if sha256.Sum256(data) != want {
			b.Fatal("the mount gave wrong bytes")
		}
		m.Stop()
	}
	mebibytes := float64(b.N) * size / (1 << 20)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(mebibytes/copying.Seconds(), "xrdcp-MiB/s")
	b.ReportMetric(mebibytes/mounted.Seconds(), "pfcfs-MiB/s")
}
