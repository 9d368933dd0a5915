package fs

import (
	iofs "io/fs"
	"testing"

	"pfcfs/cache/origin"
)

func fileInfo(tag string) origin.Info {
	return origin.Info{Version: origin.Version{Tag: tag, Size: 1}}
}

func TestEachStateOfAPathHasItsOwnNode(t *testing.T) {
	table := newNodeTable()
	seen := map[uint64]bool{}
	for _, info := range []origin.Info{
		fileInfo("a"), fileInfo("b"), {Mode: iofs.ModeDir},
		{Mode: iofs.ModeSymlink, Target: "x"}, {Mode: iofs.ModeSymlink, Target: "y"}, fileInfo("a"),
	} {
		n := table.lookedUp("/f", info)
		if seen[n.id] || table.lookedUp("/f", info) != n {
			t.Fatalf("%+v: node %d was used before, or is not kept", info, n.id)
		}
		seen[n.id] = true
	}
	for id := range seen {
		table.forget(id, 1)
		if table.get(id) == nil {
			t.Fatalf("node %d went while the kernel still refers to it", id)
		}
		table.forget(id, 1)
	}
	if len(table.byID) != 1 || len(table.current) != 0 {
		t.Errorf("%d nodes and %d paths remain, want only the root", len(table.byID), len(table.current))
	}
}

func TestADirectoryKeepsItsNodeAsItChanges(t *testing.T) {
	table := newNodeTable()
	before, after := fileInfo("a"), fileInfo("b")
	before.Mode, after.Mode = iofs.ModeDir, iofs.ModeDir
	if first := table.lookedUp("/d", before); table.lookedUp("/d", after) != first {
		t.Error("a new node would cut off every process that is in the directory")
	}
}

func TestAnOldListingDoesNotBringBackAnOldVersion(t *testing.T) {
	table := newNodeTable()
	n := table.lookedUp("/f", fileInfo("new"))
	if table.listed("/f", fileInfo("old")) != nil || table.listed("/f", fileInfo("new")) != n {
		t.Error("the listing displaced the node of a later lookup")
	}
}

func TestForgettingARetiredNodeSparesItsSuccessor(t *testing.T) {
	table := newNodeTable()
	old := table.lookedUp("/f", fileInfo("a"))
	if !table.retire(old) || table.retire(old) {
		t.Fatal("a node must retire exactly once")
	}
	next := table.lookedUp("/f", fileInfo("a"))
	table.forget(old.id, 1)
	if next == old || table.lookedUp("/f", fileInfo("a")) != next {
		t.Error("the successor is the retired node, or went with it")
	}
}
