package store

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"log/slog"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/internal/safefile"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

var (
	mb2u       = netip.MustParseAddr("192.0.2.1")
	controller = netip.MustParseAddr("127.0.0.1")
)

func sample(port uint16) Session {
	tmgi := check.Must(tmgimap.Parse("00010000F110"))
	flow := netip.MustParseAddrPort("239.1.1.1:5004")
	stream := processing.Stream{
		Repair:     netip.AddrPortFrom(flow.Addr(), 5006),
		SymbolSize: 64,
		MaxSymbols: 100,
		Window:     time.Second,
		Flows:      []processing.Flow{{ID: 1, To: flow}},
	}
	tunnel := processing.Leg{
		Tunnel: netip.MustParseAddrPort("[2001:db8::2]:6001"),
		FEC:    true,
		ROHC:   true,
		SYNC:   processing.SYNC{Sequence: 80 * time.Millisecond, Delay: time.Second, Reference: time.Hour},
	}
	rules := pfcp.Rules{
		Senders: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")},
		Legs:    []processing.Leg{{Interface: "n6", Mapped: true}, tunnel},
		IPv4:    tmgimap.Mapping{}.IPv4(tmgi),
		IPv6:    tmgimap.Mapping{}.IPv6(tmgi),
		QoS:     pfcp.QoS{Marked: true, DSCP: 46, MaxBitrate: 64000},
		Processing: processing.Plan{
			ROHC: &processing.ROHC{MaxCID: 15, Rules: []processing.Rule{{Profile: 1}}},
			FEC:  &processing.FEC{RepairPercent: 20, Streams: []processing.Stream{stream}},
		},
	}
	return Session{
		Port: port, Cluster: "north", Controller: controller, SEID: 0x00010000F1100001, Revision: 7, Rules: rules,
	}
}

// completeWith returns the content of a journal that was closed in good order with one session.
func completeWith(session Session) Saved {
	return Saved{Addr: mb2u, Sessions: map[uint16]Session{session.Port: session}, Complete: true}
}

func load(t *testing.T, dir string) Saved {
	j, saved := OpenJournal(dir, check.Log(t))
	j.Close(true)
	return saved
}

func dirWith(t *testing.T, name string, content []byte) string {
	dir := t.TempDir()
	check.OK(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	return dir
}

// stored returns a file that an earlier release wrote.
func stored(name string) []byte { return check.Must(os.ReadFile(filepath.Join("testdata", name))) }

func TestFormat1IsStillRead(t *testing.T) {
	saved := load(t, dirWith(t, "sessions", stored("sessions-1")))
	check.Equal(t, "the sessions", saved, completeWith(sample(20001)))

	_, clusters := OpenTerms(dirWith(t, "terms", stored("terms-1")), check.Log(t))
	check.Equal(t, "the terms", clusters, []Cluster{{Name: "north", Term: 7, Addrs: []netip.Addr{controller}}})
}

func TestAJournalCutAnywhereGivesWhatCameBefore(t *testing.T) {
	whole := stored("sessions-1")
	for length := bytes.IndexByte(whole, '\n') + 1; length < len(whole); length++ {
		saved, err := replay(bytes.NewReader(whole[:length]))
		sessionsAfterLines := map[int]int{1: 0, 2: 1, 3: 2, 4: 1}
		want := sessionsAfterLines[bytes.Count(whole[:length], []byte("\n"))]
		if err != nil || saved.Complete || len(saved.Sessions) != want {
			t.Fatalf("cut at %d: %+v, %v", length, saved, err)
		}
	}
}

func TestADamagedOrNewerFileIsRefusedByNameAndKept(t *testing.T) {
	const newer = `{"version":2,"serial":2,"clusters":{}}`
	damagedJournal := bytes.ReplaceAll(stored("sessions-1"), []byte("6001"), []byte("6002"))
	newerJournal := appendRecord(nil, header{Version: formatVersion + 1, Addr: mb2u})
	newerJournal = appendRecord(newerJournal, sample(1).entry())
	newerTerms := appendRecord(nil, termsSlot{Version: formatVersion + 1, Serial: 1, Clusters: []Cluster{{Name: "a"}}})
	newerSecondSlot := fmt.Appendf(nil, "%-*s%08x %s\n",
		slotSize, stored("terms-1"), crc32.ChecksumIEEE([]byte(newer)), newer)
	cases := []struct {
		name, keptAs, why string
		content           []byte
	}{
		{name: "sessions", keptAs: "sessions.unread", why: "line 2: damaged", content: damagedJournal},
		{name: "sessions", keptAs: "sessions.unread.2", why: "it has format 2", content: newerJournal},
		{name: "sessions", keptAs: "sessions.unread.3", why: "line 1", content: make([]byte, 2*maxLineLength)},
		{
			name:    "terms",
			keptAs:  "terms.unread",
			why:     "damaged",
			content: bytes.Replace(stored("terms-1"), []byte(":7"), []byte(":8"), 1),
		},
		{name: "terms", keptAs: "terms.unread.2", why: "it has format 2", content: newerTerms},
		{name: "terms", keptAs: "terms.unread.3", why: "it has format 2", content: newerSecondSlot},
		{name: "started", keptAs: "started.unread", why: "damaged", content: []byte(newer)},
	}

	dir := t.TempDir()
	for _, c := range cases {
		var logged bytes.Buffer
		log := slog.New(slog.NewTextHandler(&logged, nil))
		path := filepath.Join(dir, c.name)
		check.OK(t, os.WriteFile(path, c.content, 0o600))
		_, clusters := OpenTerms(dir, log)
		OpenStamp(dir, log).Advance()
		j, saved := OpenJournal(dir, log)
		j.Reset(mb2u, nil)
		j.Close(true)
		check.Equal(t, "sessions and clusters read", len(saved.Sessions)+len(clusters), 0)
		check.Contains(t, logged.String(), "is refused", "file="+path, c.why, "as="+filepath.Join(dir, c.keptAs))
	}
	for _, c := range cases {
		check.Equal(t, c.keptAs, check.Must(os.ReadFile(filepath.Join(dir, c.keptAs))), c.content)
	}
}

// The paths are so long that they leave no room for ".unread".
func TestAFileThatCannotBeSetAsideIsLeftAlone(t *testing.T) {
	content := []byte("nonsense\n")
	deep := func(name string) string {
		dir := t.TempDir()
		length := unix.PathMax - len("/"+name+".unread")
		for length-len(dir) > unix.NAME_MAX {
			dir += "/" + strings.Repeat("d", 200)
		}
		dir += "/" + strings.Repeat("d", length-len(dir)-1)
		check.OK(t, os.MkdirAll(dir, 0o700))
		check.OK(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		return dir
	}
	log := slog.New(slog.DiscardHandler)
	file, _ := OpenTerms(deep("terms"), log)
	check.Is(t, "a new term", file.write([]Cluster{{Name: "a"}}), unix.ENAMETOOLONG)
	j, _ := OpenJournal(deep("sessions"), log)
	// A draft's name would be too long as well, which must not be what saves the file.
	j.writeFile = func(path string, _ func(*os.File) error) error { return os.WriteFile(path, nil, 0o600) }
	j.Reset(mb2u, []Session{sample(1)})
	j.Close(true)

	check.Equal(t, "the terms", check.Must(os.ReadFile(file.path)), content)
	check.Equal(t, "the journal", check.Must(os.ReadFile(j.path)), content)
}

func TestEachRunHasALaterStamp(t *testing.T) {
	dir := dirWith(t, "started", []byte("8000000000\n"))
	for run := range int64(2) {
		check.Equal(t, "ahead of the clock", OpenStamp(dir, check.Log(t)).Advance().Unix(), 8000000001+run)
	}
	firstReleaseReads := check.Must(os.ReadFile(filepath.Join(dir, "started")))[:64]
	check.Equal(t, "what the first release reads", strings.TrimSpace(string(firstReleaseReads)), "8000000002")

	dir = t.TempDir()
	OpenStamp(dir, check.Log(t)).Advance()
	last := OpenStamp(dir, check.Log(t)).Advance()
	check.OK(t, os.Truncate(filepath.Join(dir, "started"), 0))
	check.Equal(t, "later than a stamp that was lost", OpenStamp(dir, check.Log(t)).Advance().After(last), true)
}

func TestEitherSlotHasTheTerms(t *testing.T) {
	file, _ := OpenTerms(t.TempDir(), check.Log(t))
	addrs := slices.Repeat([]netip.Addr{netip.MustParseAddr("2001:db8:1111:2222:3333:4444:5555:6666")}, MaxAddrs)
	longestName := strings.Repeat("<", 64) // JSON writes each as six characters.
	largest := slices.Repeat([]Cluster{{Name: longestName, Term: math.MaxUint64, Addrs: addrs}}, MaxClusters)
	latest := []Cluster{{Name: "latest"}}
	check.OK(t, file.write(largest))
	before := check.Must(os.ReadFile(file.Path()))
	check.OK(t, file.write(latest))
	after := check.Must(os.ReadFile(file.Path()))
	torn := slices.Concat([]byte("torn"), before[4:slotSize])
	check.Equal(t, "the size", len(after), 2*slotSize)

	tests := map[string]struct {
		first, second []byte
		want          []Cluster
	}{
		"cut off in the first":  {torn, before[slotSize:], largest},
		"cut off between them":  {after[:slotSize], before[slotSize:], latest},
		"cut off in the second": {after[:slotSize], torn, latest},
		"the first is damaged":  {torn, after[slotSize:], latest},
	}
	for what, c := range tests {
		_, clusters := OpenTerms(dirWith(t, "terms", slices.Concat(c.first, c.second)), check.Log(t))
		check.Equal(t, what, clusters, c.want)
	}
}

func TestChurnKeepsTheJournalShort(t *testing.T) {
	dir := t.TempDir()
	j, _ := OpenJournal(dir, check.Log(t))
	j.Reset(mb2u, []Session{sample(0)})
	check.Eventually(t, "there is a file", func() bool { return unix.Access(j.path, unix.F_OK) == nil })
	for port := range uint16(3 * spareLines) {
		j.Put(sample(port + 1))
		j.Delete(port)
	}
	check.Eventually(t, "it is short", func() bool {
		text := check.Must(os.ReadFile(j.path))
		hasLastSession := bytes.Contains(text, fmt.Append(nil, `"port":`, 3*spareLines))
		return hasLastSession && bytes.Count(text, []byte("\n")) < spareLines+5
	})
	j.Close(false)
	last := sample(3 * spareLines)
	check.Equal(t, "what is left", load(t, dir), Saved{Addr: mb2u, Sessions: map[uint16]Session{last.Port: last}})
}

// The disk hangs in the first write, then fails it, and works from then on.
func TestABadDiskHoldsUpNoChange(t *testing.T) {
	dir := dirWith(t, "sessions", stored("sessions-1"))
	j, _ := OpenJournal(dir, slog.New(slog.DiscardHandler))
	hanging := make(chan struct{})
	fail := make(chan struct{})
	j.writeFile = func(string, func(*os.File) error) error {
		close(hanging)
		<-fail
		j.writeFile = safefile.Write
		return unix.EIO
	}

	j.Reset(mb2u, nil)
	<-hanging
	for port := range uint16(100) {
		j.Put(sample(port))
	}
	close(fail)
	check.Eventually(t, "the file that fell behind is gone", func() bool {
		text, _ := os.ReadFile(j.path)
		return !bytes.Equal(text, stored("sessions-1"))
	})

	j.Close(true)
	check.Equal(t, "stored once the disk is back", len(load(t, dir).Sessions), 100)
}

func TestChangesAreAppendedToAReplacedJournal(t *testing.T) {
	dir := dirWith(t, ".sessions123", []byte("a draft that a crash has left"))
	j, _ := OpenJournal(dir, check.Log(t))
	j.Reset(mb2u, []Session{sample(1)})
	check.Eventually(t, "there is a file", func() bool { return unix.Access(j.path, unix.F_OK) == nil })
	j.Put(sample(2))
	j.Delete(1)
	j.Close(true)

	const headerThreeEntriesAndEndMark = 5
	text := check.Must(os.ReadFile(j.path))
	check.Equal(t, "lines", bytes.Count(text, []byte("\n")), headerThreeEntriesAndEndMark)
	check.Equal(t, "files", len(check.Must(os.ReadDir(dir))), 1)
	check.Equal(t, "the sessions", load(t, dir), completeWith(sample(2)))
}

func FuzzFiles(f *testing.F) {
	f.Add(stored("sessions-1"))
	f.Add(stored("terms-1"))
	f.Add(formatStamp(1800000000))
	f.Fuzz(func(t *testing.T, content []byte) {
		parseAsEachFile(t, content)

		// The checksums are also made right, or no mutation would get past them.
		var summed []byte
		for line := range bytes.Lines(content) {
			_, text, _ := bytes.Cut(bytes.TrimRight(line, "\n"), []byte(" "))
			summed = fmt.Appendf(summed, "%08x %s\n", crc32.ChecksumIEEE(text), text)
		}
		parseAsEachFile(t, summed)
	})
}

func parseAsEachFile(t *testing.T, content []byte) {
	latest, _, err := parseTerms(content)
	isUsable := latest.Serial > 0 && latest.Version == formatVersion
	if isUsable != (err == nil) {
		t.Errorf("%+v, with %v", latest, err)
	}
	seconds, err := parseStamp(content)
	if err == nil && !bytes.HasPrefix(content, fmt.Append(nil, seconds)) {
		t.Errorf("the stamp %d", seconds)
	}
	saved, err := replay(bytes.NewReader(content))
	if err != nil && saved.Complete {
		t.Errorf("complete, with %v", err)
	}
}
