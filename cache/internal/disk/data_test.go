package disk

import (
	"os"
	"testing"
)

func TestAFileOpenedOnAReadOnlyDiskTakesWritesOnceTheDiskDoes(t *testing.T) {
	name := t.TempDir() + "/data"
	file, err := os.OpenFile(name, os.O_RDONLY|os.O_CREATE, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	state, err := (&File{dir: &Dir{}, file: file}).Write([][]byte{[]byte("block")}, 0)
	if got, _ := os.ReadFile(name); err != nil || state.Size != 5 || string(got) != "block" {
		t.Errorf("got %q, %+v, %v", got, state, err)
	}
}
