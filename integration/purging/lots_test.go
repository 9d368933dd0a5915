package purging

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pfcfs/integration/internal/rig"
	"pfcfs/purge"
)

// lot is a root that claims /name.
func lot(name, attributes string) string {
	return fmt.Sprintf(`{"lot_name": %q, "parents": [%[1]q], "paths": [{"path": "/%[1]s", "recursive": true}], "management_policy_attrs": {%s}}`, name, attributes)
}

// space is a lot's attributes, given in files.
func space(dedicated, opportunistic float64) string {
	return fmt.Sprintf(`"dedicated_GB": %v, "opportunistic_GB": %v`, dedicated*fileSize/1e9, opportunistic*fileSize/1e9)
}

const lotsKey = `lots_file = "lots.json"`

func withLots(lots ...string) rig.Options {
	return rig.Options{Config: config("", lotsKey), Files: map[string]string{"lots.json": "[" + strings.Join(lots, ",\n") + "]"}}
}

func TestLapsedLotsAndObjectLimitsNeedNoPressure(t *testing.T) {
	past := time.Now().Add(-time.Hour).UnixMilli()
	files := []string{"deleted/0", "expired/0", "few/0", "few/1", "other/0"}
	s := newSite(t, withLots(
		lot("deleted", fmt.Sprint(`"deletion_time": `, past)),
		lot("expired", fmt.Sprint(`"expiration_time": `, past)),
		lot("few", `"max_num_objects": 1`)), files...)
	s.read(files...)
	var answer struct{ Lots []purge.Lot }
	s.JSON(&answer, "lots", s.Dir)
	var states []string
	for _, lot := range answer.Lots {
		states = append(states, fmt.Sprint(lot.Name, "=", lot.State, "/", lot.Bytes/fileSize))
	}
	if got := fmt.Sprint(states); got != "[default=opportunistic/1 deleted=deleted/1 expired=expired/1 few=over/2]" {
		t.Error(got)
	}
	s.expectPurge("lots:/deleted/0 lots:/expired/0 lots:/few/0")
}

func TestOpportunisticSpaceGoesBeforeTheExcessIsShared(t *testing.T) {
	files := slices.Concat(series("safe", 1), series("a", 7), series("b", 3))
	s := newSite(t, withLots(lot("safe", space(1, 0)), lot("a", space(1, 4)), lot("b", space(1, 4))), files...)
	s.read(files...)
	s.expectPurge("")
	// Five files must go. opp takes two of a's, which leaves a 4 over and b 2; ded takes 2 and 1.
	s.Options.SSDConfig = `files = { nominal = "1536KiB", max = "2MiB" }`
	s.reconfigure(lotsKey)
	s.expectCached(files, "safe/0", "a/4", "a/5", "a/6", "b/1", "b/2")
}

func TestALotInsideItsDedicatedSpaceOutlastsAFlood(t *testing.T) {
	tenant, flood := series("tenant", 8), series("flood", 96)
	options := withLots(lot("tenant", space(8, 0)))
	options.SSD = 16 * fileSize
	s := newSite(t, options, slices.Concat(tenant, flood)...)
	huge := rig.Data(-1, 32*fileSize)
	rig.WriteFile(t, filepath.Join(s.origin, "flood/huge"), huge)
	s.read(tenant...)

	var readers sync.WaitGroup
	for names := range slices.Chunk(flood, 12) {
		readers.Go(func() {
			for _, name := range names {
				expectContents(t, s.Path(name), s.data[name])
			}
		})
	}
	readers.Wait()
	expectContents(t, s.Path("flood/huge"), huge)
	s.settle()
	s.purge()

	if removed := s.du("flood").Windows[0].BytesRemoved; removed == 0 {
		t.Error("the flood caused no purge")
	}
	if usage := s.du("tenant"); usage.Bytes != 8*fileSize || usage.Windows[0].BytesRemoved != 0 {
		t.Errorf("the tenant: %+v", usage)
	}
}
