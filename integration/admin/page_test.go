package admin

import (
	"html"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

// render returns the page as Chromium has it once its script has drawn everything.
func render(t *testing.T, chromium, address string) (dom string) {
	t.Helper()
	user := rig.Self(t)
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--disable-breakpad", "--disable-dev-shm-usage", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir=" + filepath.Join(user.Home, "chromium"),
		"--virtual-time-budget=5000", "--dump-dom", address,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	// The budget is not real time, and now and then runs out between an answer and its drawing.
	var result rig.Result
	for range 4 {
		browser := user.Start(user.Command(chromium, args...))
		result = browser.Wait()
		_ = syscall.Kill(-browser.PID(), syscall.SIGKILL) // what is left of its group
		if strings.Contains(result.Stdout, "<details") {
			return result.Stdout
		}
		if os.Geteuid() != 0 && strings.Contains(result.Stderr, "sandbox") {
			t.Skipf("Chromium has no sandbox for this user: %s", result.Stderr)
		}
	}
	t.Fatalf("the page was not drawn: %v", result)
	return ""
}

func TestThePageDrawsTheMountAndKeepsNamesAsText(t *testing.T) {
	const dir, file = `<b id="dir">&amp;`, `<img src=x onerror=document.write(1)>`
	chromium := servers.Need(t, "chromium")
	s := serve(t, rig.Options{
		Origin: newOrigin(t, "cms/"+dir+"/"+file, "scratch/"+file), SSD: 64 << 20, HDD: 128 << 20,
		Config: "[purge]\nquota_file = \"quota\"\nlots_file = \"lots\"\n",
		Files: map[string]string{
			"quota": "/scratch 0\n/cms/* 3M\n",
			"lots": `[{"lot_name": "<i>physics", "owner": "ops", "parents": ["<i>physics"], "paths": [{"path": "/cms", "recursive": true}],
				"management_policy_attrs": {"dedicated_GB": 1, "opportunistic_GB": 1}}]`,
		},
	})
	history := func() []struct{ Origin int64 } { return decode[[]struct{ Origin int64 }](t, s.get("/api/history")) }
	rig.Eventually(t, "a sample from before the reads", func() bool { return len(history()) > 0 })
	rig.ReadFile(t, s.Path("cms/"+dir+"/"+file))
	rig.ReadFile(t, s.Path("scratch/"+file))
	rig.Eventually(t, "a purge", func() bool {
		s.MustRun("purge", s.Dir)
		return s.Info("scratch/"+file).CachedBytes == 0
	})
	status := s.Status()
	rig.Eventually(t, "a sample from after them", func() bool {
		samples := history()
		return samples[len(samples)-1].Origin == status.BytesMissed+status.BytesBypassed
	})

	dom := render(t, chromium, "http://"+s.address+"/#"+url.Values{"path": {"/cms"}}.Encode())
	if tag := regexp.MustCompile(`<img|<b id|<i>physics|(src|href)="(\w+:)?//`).FindString(dom); tag != "" {
		t.Errorf("the page holds %q:\n%s", tag, dom)
	}
	contains(t, dom, `<polygon class="ssd"`, `<polygon class="hdd"`, `<polygon class="origin"`)
	text := html.UnescapeString(regexp.MustCompile(`(<[^>]*>)+`).ReplaceAllString(dom, "|"))
	contains(t, text,
		"|healthy|", "counted as opens, not bytes",
		"of 64.0 MiB cached|nominal 54.4 MiB · max 60.8 MiB|", "of 128.0 MiB cached|",
		"|"+dir+"/|", "|3.0 MiB|<i>physics|1|1|", // the row of the directory below /cms: its quota, lot, files and opens
		"|/scratch/"+file+"|", "|evicted|quota: ")
	if strings.Contains(text, "|origin 0 B|") {
		t.Errorf("the plot has nothing from the origin:\n%s", text)
	}
}
