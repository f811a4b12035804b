package store

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

var tmgi = check.Must(tmgimap.Parse("000100-001-01"))

var someNode = Node{
	Name:        "127.0.0.3:8805",
	UserPlaneID: "127.0.0.2:8805",
	Addr:        netip.MustParseAddr("192.0.2.1"),
	Floating:    true,
	Drained:     true,
}

func everyProcessing() processing.Plan {
	group := netip.MustParseAddrPort("239.1.1.1:5")
	stream := processing.Stream{
		Repair:     group,
		SymbolSize: 16,
		MaxSymbols: 64,
		Window:     7,
		Flows:      []processing.Flow{{ID: 1, To: group}},
	}
	filters := check.Must(processing.ParseFilters("permit out 17 from any to 239.1.1.1 5"))
	return processing.Plan{
		FEC:  &processing.FEC{RepairPercent: 40, Streams: []processing.Stream{stream}},
		ROHC: &processing.ROHC{MaxCID: 15, Rules: []processing.Rule{{Filter: filters[0], Profile: 1, Period: 8}}},
	}
}

// fullState sets each stored field.
func fullState() model.Change {
	at := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	id := model.ID{TMGI: tmgi, Flow: 2}
	arp := model.ARP{Level: 5, MayPreempt: true, Protected: true}
	tunnelLeg := model.LegRecord{
		Target:    "a",
		State:     model.Stale,
		Exit:      model.Exit{Tunnel: netip.MustParseAddrPort("[2001:db8::2]:6000")},
		Session:   "s",
		Confirmed: true,
		FEC:       true,
		ROHC:      true,
	}
	multicastLeg := model.LegRecord{Target: "b", State: model.Up, Exit: model.Exit{Interface: "n6", Mapped: true}}
	peer := model.Peer{
		Owner: "as", Host: "AS", Realm: "net", Restarts: 3, Counted: true, Heartbeat: true, CellList: true,
	}
	return model.Change{
		Cursor: 0x100,
		Leases: []model.Lease{{TMGI: tmgi, Owner: "as", Expires: at, Source: "core", LastFlow: 2, Ending: true}},
		Bearers: []model.Bearer{{
			ID:         id,
			Owner:      "as",
			State:      model.Scheduled,
			Start:      at,
			Announced:  true,
			Node:       "127.0.0.2:8805",
			Ingress:    netip.MustParseAddrPort("192.0.2.1:20000"),
			QoS:        model.QoS{QCI: 65, Guaranteed: 1, Maximum: 2, ARP: arp},
			Area:       area.Area{SAIs: []uint16{1}, Cells: []area.Cell{{PLMN: tmgi.PLMN(), ID: 7}}},
			Senders:    []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")},
			Processing: everyProcessing(),
			Legs:       []model.Leg{tunnelLeg.Leg(), multicastLeg.Leg()},
		}},
		Notices: []model.Notice{{ID: id, Serial: 9, Owner: "as", Event: model.Terminated, Cause: model.ByExpiry}},
		Peers:   []model.Peer{peer},
	}
}

// The epoch and the term in format1.
const (
	format1Epoch = 1798761600
	format1Term  = 7
)

// format1 is fullState as format 1 stores it. It must stay readable, and never change.
func format1() map[string]map[string]string {
	const key = "\x00\x01\x00\x00\xf1\x10"
	return map[string]map[string]string{
		"meta": {"format": "1", "epoch": "1798761600", "cursor": "256", "seed": "secret", "term": "7", "skew": "0"},
		"nodes": {"127.0.0.3:8805": `{"name":"127.0.0.3:8805","seat":"127.0.0.2:8805","address":"192.0.2.1",` +
			`"floating":true,"drained":true}`},
		"tmgis": {key: `{"tmgi":"000100-001-01","owner":"as","expires":"2027-01-01T00:00:00Z","source":"core",` +
			`"last_flow":2,"ending":true}`},
		"bearers": {key + "\x00\x02": `{"tmgi":"000100-001-01","flow":2,"owner":"as","state":"scheduled",
			"qos":{"qci":65,"guaranteed":1,"maximum":2,"arp":{"level":5,"may_preempt":true,"protected":true}},
			"area":{"sais":[1],"cells":[{"plmn":"001-01","id":7}]},"start":"2027-01-01T00:00:00Z","announced":true,
			"processing":{"fec":{"repair_percent":40,"streams":[{"repair":"239.1.1.1:5","symbol_size":16,` +
			`"max_symbols":64,"window":7,"flows":[{"id":1,"to":"239.1.1.1:5"}]}]},
			"rohc":{"max_cid":15,"rules":[{"filter":{"from":{"ports":[0,65535]},` +
			`"to":{"network":"239.1.1.1/32","ports":[5,5]}},"profile":1,"period":8}]}},
			"node":"127.0.0.2:8805","ingress":"192.0.2.1:20000","senders":["192.0.2.0/24"],"legs":[
			{"target":"a","state":"stale","exit":{"tunnel":"[2001:db8::2]:6000"},"session":"s","confirmed":true,` +
			`"fec":true,"rohc":true},
			{"target":"b","state":"up","exit":{"interface":"n6","mapped":true}}]}`},
		"notices": {"\x00\x00\x00\x00\x00\x00\x00\x09": `{"tmgi":"000100-001-01","flow":2,"serial":9,"owner":"as",` +
			`"event":"terminated","cause":"expiry"}`},
		"peers": {"as": `{"owner":"as","host":"AS","realm":"net","restarts":3,"counted":true,"heartbeat":true,` +
			`"cell_list":true}`},
	}
}

func writeFile(t *testing.T, buckets map[string]map[string]string) (dir string) {
	dir = t.TempDir()
	db := check.Must(bbolt.Open(filepath.Join(dir, FileName), 0o600, nil))
	check.OK(t, db.Update(func(tx *bbolt.Tx) error {
		for name, records := range buckets {
			bucket := check.Must(tx.CreateBucket([]byte(name)))
			for key, value := range records {
				check.OK(t, bucket.Put([]byte(key), []byte(value)))
			}
		}
		return nil
	}))
	check.OK(t, db.Close())
	return dir
}

// loaded returns the state without what the two clocks have added to its expiries.
func loaded(s *Store) model.Change {
	state := check.Must(s.Load())
	for i := range state.Leases {
		state.Leases[i].Expires = state.Leases[i].Expires.Round(time.Minute).UTC()
	}
	return state
}

func TestFormat1(t *testing.T) {
	s := check.Must(Open(writeFile(t, format1())))
	defer s.Close()
	checkFormat1(t, s)

	all := fullState()
	check.OK(t, s.Commit(model.Change{
		GoneLeases:  []tmgimap.TMGI{tmgi},
		GoneBearers: []model.ID{all.Bearers[0].ID},
		GoneNotices: all.Notices,
	}))
	check.Equal(t, "after deleting by today's keys", loaded(s), model.Change{Cursor: all.Cursor, Peers: all.Peers})
}

func checkFormat1(t *testing.T, s *Store) {
	t.Helper()
	check.Equal(t, "the state", loaded(s), fullState())
	check.Equal(t, "the user planes", s.Nodes(), []Node{someNode})
	check.Equal(t, "the epoch", s.Epoch(), format1Epoch)
	check.Equal(t, "the seed", string(s.Seed()), "secret")
}

// The files in testdata were written by the release that brought their format, and never change.
func TestStoredFiles(t *testing.T) {
	for _, format := range []string{"format1", "format2"} {
		dir := t.TempDir()
		content := check.Must(os.ReadFile("testdata/" + format + ".db"))
		check.OK(t, os.WriteFile(filepath.Join(dir, FileName), content, 0o600))
		s := openUntilCleanup(t, dir)
		checkFormat1(t, s)
		check.Equal(t, format+" has a seal", s.identity.sealed, format != "format1")

		backup := check.Must(os.ReadFile("testdata/" + format + ".backup"))
		records, err := readStream(bytes.NewReader(backup))
		check.OK(t, err)
		dir = t.TempDir()
		snapshot := &Snapshot{records: records, state: check.Must(decode(records))}
		check.Must(snapshot.RestoreToFile(dir, false))
		s = openUntilCleanup(t, dir)
		checkFormat1(t, s)
		check.Equal(t, "what is restored has a seal", s.identity.sealed, true)
	}
}

func TestAFileThatCannotBeReadIsLeftAlone(t *testing.T) {
	changed := func(bucket, key, value string) string {
		buckets := format1()
		buckets[bucket][key] = value
		return writeFile(t, buckets)
	}
	mangled := func(mangle func([]byte) []byte) string {
		dir := writeFile(t, format1())
		path := filepath.Join(dir, FileName)
		content := check.Must(os.ReadFile(path))
		check.OK(t, os.WriteFile(path, mangle(content), 0o600))
		return dir
	}
	page := os.Getpagesize()
	cases := []struct{ cause, dir string }{
		{"has format 2", changed("meta", "format", "2")},
		{"damaged: no seed", changed("meta", "seed", "")},
		{"damaged: no cursor", changed("meta", "cursor", "-1")},
		{"but not the TMGI", changed("bearers", "x", `{"tmgi":"000200-001-01"}`)},
		{"damaged: record", changed("peers", "as", "{")},
		{"not a state of msfc", writeFile(t, map[string]map[string]string{"other": {}})},
		{"no bbolt file", mangled(func(b []byte) []byte { return bytes.Repeat([]byte("text"), len(b)) })},
		{"damaged", mangled(func(b []byte) []byte { return b[:2*page] })},
		{"damaged", mangled(func(b []byte) []byte { return append(b[:2*page], make([]byte, len(b))...) })},
	}
	for _, c := range cases {
		path := filepath.Join(c.dir, FileName)
		before := check.Must(os.ReadFile(path))
		_, err := Open(c.dir)
		if err == nil {
			t.Fatalf("opened, want %q", c.cause)
		}
		check.Contains(t, err.Error(), path, c.cause)
		check.Equal(t, "untouched", bytes.Equal(check.Must(os.ReadFile(path)), before), true)
	}
}
