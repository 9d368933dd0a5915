package admin

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
)

const packaging = "../../cmd/pfcfs/packaging/"

// The test plays systemd's part, with the unit's own command lines and the example configuration.
func TestTheUnitsCommandsMountReloadAndStop(t *testing.T) {
	m := rig.Prepare(t, rig.Options{}) // for its mountpoint, and the cleanup of that
	rig.Must(t, os.Remove(m.Dir))
	etc := rig.TempDir(t)
	example := strings.NewReplacer("https://data.example.org/store", newOrigin(t, "a"), "/var/cache/pfcfs", etc).
		Replace(string(rig.ReadFile(t, packaging+"example.toml")))
	rig.WriteFile(t, etc+"/store.toml", []byte(example))
	unit := string(rig.ReadFile(t, packaging+"pfcfs@.service"))
	command := func(key string) []string {
		line := regexp.MustCompile(`(?m)^` + key + `=-?(.*)$`).FindStringSubmatch(unit)[1]
		return strings.Fields(strings.NewReplacer("/usr/bin/pfcfs", rig.Binary(t), "/etc/pfcfs", etc, "%i", "store", "${MOUNTPOINT}", m.Dir).Replace(line))
	}
	socket, err := net.ListenPacket("unixgram", filepath.Join(etc, "notify"))
	rig.Must(t, err)
	defer socket.Close()

	user := rig.Self(t)
	prepare, start, reload := command("ExecStartPre"), command("ExecStart"), command("ExecReload")
	exits(t, user.Exec(prepare[0], prepare[1:]...), 0)
	cmd := user.Command(start[0], start[1:]...)
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+socket.LocalAddr().String())
	daemon := user.Start(cmd)
	rig.Must(t, socket.SetDeadline(time.Now().Add(rig.Patience)))
	message := make([]byte, 256)
	if n, _, err := socket.ReadFrom(message); err != nil || !strings.Contains(string(message[:n]), "READY=1") {
		t.Fatalf("got %q, %v; the log: %s", message[:n], err, daemon.Stderr())
	}
	rig.SameBytes(t, "a", rig.ReadFile(t, m.Path("a")), rig.Data(0, fileSize))
	contains(t, exits(t, user.Exec(reload[0], reload[1:]...), 0).Stdout, "reloaded")
	daemon.Signal(syscall.SIGTERM)
	exits(t, daemon.Wait(), 0)
	if rig.IsMounted(m.Dir) {
		t.Error("still mounted")
	}
}

func TestTheExampleIsValidWithEverySettingTurnedOn(t *testing.T) {
	name := filepath.Join(rig.TempDir(t), "example.toml")
	rig.WriteFile(t, name, regexp.MustCompile(`(?m)^#([a-z\[])`).ReplaceAll(rig.ReadFile(t, packaging+"example.toml"), []byte("$1")))
	contains(t, exits(t, rig.Run(t, "config", "check", name), 0).Stdout, "hdd")
}

func TestTheManualAndCompletionsComeFromTheCommands(t *testing.T) {
	contains(t, exits(t, rig.Run(t, "manual"), 0).Stdout,
		".TH PFCFS 1", ".SS pfcfs config import XROOTD_CONFIG", `\fB\-\-ssd\fR \fIDIR[,size=SIZE]\fR`, `\-\-daemon \e`)
	contains(t, exits(t, rig.Run(t, "__complete", "doctor", "--ss"), 0).Stdout, "--ssd")
	script := filepath.Join(rig.TempDir(t), "pfcfs.bash")
	rig.WriteFile(t, script, []byte(exits(t, rig.Run(t, "completion", "bash"), 0).Stdout))
	contains(t, exits(t, rig.Exec(t, "bash", "-c", `source "$0" && complete -p pfcfs`, script), 0).Stdout, "__start_pfcfs")

	version := decode[struct{ Version string }](t, rig.Run(t, "version", "--json").Stdout).Version
	if !regexp.MustCompile(`^(dev$|v?\d+\.\d+\.\d+)`).MatchString(version) {
		t.Errorf("the version is %q", version)
	}
	contains(t, rig.Run(t, "--version").Stdout, version)
}
