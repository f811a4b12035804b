package store

import (
	"bytes"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/damage"
	"github.com/msf-gateway/msf/test/need"
)

// openEachDamagedCopy opens every damaged copy of a file. open reports whether nothing was lost.
// If something was, the log must name the file.
func openEachDamagedCopy(t *testing.T, dir, name string, open func(what string, log *slog.Logger) (isWhole bool)) {
	need.Integration(t, "seconds to open every damaged copy")
	path := filepath.Join(dir, name)
	var whole, named int
	for what, content := range damage.All(check.Must(os.ReadFile(path))) {
		check.OK(t, os.WriteFile(path, content, 0o600))
		var logged bytes.Buffer
		isWhole := open(what, slog.New(slog.NewTextHandler(&logged, &slog.HandlerOptions{Level: slog.LevelWarn})))
		switch {
		case strings.Contains(logged.String(), "file="+path):
			named++
		case isWhole:
			whole++
		default:
			t.Fatalf("%s: something is lost in silence", what)
		}
		_ = os.Remove(path + ".unread") // There may be none.
	}
	t.Logf("%d starts were whole, and %d named the file", whole, named)
}

// writeJournal leaves a journal of some calls in dir, and returns what it holds.
func writeJournal(t *testing.T, dir string, calls uint16) Saved {
	j, _ := OpenJournal(dir, check.Log(t))
	j.Reset(mb2u, nil)
	rules := pfcp.Rules{Legs: []processing.Leg{{Interface: "n6"}}}
	for i := range calls {
		j.Put(Session{Port: 20000 + i, Cluster: "north", SEID: uint64(i), Rules: rules})
	}
	j.Close(true)
	saved := load(t, dirWith(t, journalName, check.Must(os.ReadFile(j.path))))
	check.Equal(t, "sessions", len(saved.Sessions), int(calls))
	check.Equal(t, "complete", saved.Complete, true)
	return saved
}

func TestDamageToTheJournalIsNamedAndCostsLittle(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	want := writeJournal(t, dir, 300)
	openEachDamagedCopy(t, dir, journalName, func(what string, log *slog.Logger) bool {
		j, got := OpenJournal(dir, log)
		j.Close(false)
		for port, s := range got.Sessions {
			if !reflect.DeepEqual(s, want.Sessions[port]) {
				t.Fatalf("%s: the session on port %d has changed", what, port)
			}
		}
		check.Equal(t, what+": taken for complete", got.Complete, false)
		if strings.Contains(what, "flipped") {
			check.Equal(t, what+": taken for damage, and not for a crash", j.WasDamaged(), true)
			// A flipped newline joins two lines, and a flipped header leaves no address.
			keptTheOthers := len(got.Sessions) >= 298 || !got.Addr.IsValid()
			check.Equal(t, what+": the other sessions are kept", keptTheOthers, true)
		}
		return false
	})
}

func TestALostLineAndAFlippedLastNewlineAreDamage(t *testing.T) {
	dir := t.TempDir()
	writeJournal(t, dir, 3)
	lines := slices.Collect(bytes.Lines(check.Must(os.ReadFile(filepath.Join(dir, journalName)))))

	saved, err := replay(bytes.NewReader(slices.Concat(lines[0], lines[1], lines[3], lines[4])))
	check.Is(t, "a lost line", err, errDamaged)
	check.Equal(t, "complete", saved.Complete, false)

	crashed := slices.Concat(lines[:4]...)
	saved, err = replay(bytes.NewReader(damage.Flip(crashed, len(crashed)-1, 0)))
	check.Is(t, "a flipped last newline", err, errDamaged)
	check.Equal(t, "sessions", len(saved.Sessions), 3)
}

func TestDamageToTheTermsIsRepairedOrNamed(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	want := []Cluster{{Name: "north", Term: 7, Addrs: []netip.Addr{controller}}, {Name: "south", Term: 9}}
	file, _ := OpenTerms(dir, check.Log(t))
	file.Save(want)
	openEachDamagedCopy(t, dir, termsName, func(what string, log *slog.Logger) bool {
		_, got := OpenTerms(dir, log)
		if got != nil || strings.Contains(what, "flipped") {
			check.Equal(t, what, got, want)
		}
		again, _ := OpenTerms(dir, check.Log(t))
		check.Equal(t, what+": still damaged at the next start", again.WasDamaged(), false)
		return got != nil
	})
}

func TestDamageToTheStampIsNamed(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	want := OpenStamp(dir, check.Log(t)).Advance().Unix()
	openEachDamagedCopy(t, dir, stampName, func(_ string, log *slog.Logger) bool {
		return OpenStamp(dir, log).last == want
	})
}

func TestALostFileIsNamed(t *testing.T) {
	var logged bytes.Buffer
	log := slog.New(slog.NewTextHandler(&logged, nil))
	WarnOfLostFiles(t.TempDir(), log)
	check.Equal(t, "at a first start", logged.String(), "")
	dir := dirWith(t, stampName, formatStamp(1))
	WarnOfLostFiles(dir, log)
	check.Contains(t, logged.String(), filepath.Join(dir, journalName), filepath.Join(dir, termsName))
}

func TestEachFileIsWrittenOnceThereIsRoom(t *testing.T) {
	if !damage.InOwnProcess(t) {
		return
	}
	dir := t.TempDir()
	log := check.Log(t)
	free := damage.FillDisk(t, 0)
	stamp := OpenStamp(dir, log)
	started := stamp.Advance()
	terms, _ := OpenTerms(dir, log)
	terms.Save([]Cluster{{Name: "north", Term: 7}})
	journal, _ := OpenJournal(dir, log)
	journal.Reset(mb2u, []Session{sample(1)})
	check.Eventually(t, "all three fail", func() bool {
		return stamp.IsFailing() && terms.IsFailing() && journal.IsFailing()
	})

	free()
	stamp.Retry()
	terms.Retry()
	check.Eventually(t, "none fails", func() bool {
		return !stamp.IsFailing() && !terms.IsFailing() && !journal.IsFailing()
	})
	journal.Close(true)
	check.Equal(t, "the stamp", OpenStamp(dir, log).last, started.Unix())
	_, clusters := OpenTerms(dir, log)
	check.Equal(t, "the terms", clusters, []Cluster{{Name: "north", Term: 7}})
	check.Equal(t, "the sessions", load(t, dir), completeWith(sample(1)))
}
