package coordination

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/damage"
)

// formatOne is a file that the first release wrote. It is never made again.
func formatOne() []byte {
	compressed := check.Must(os.ReadFile("testdata/reservations-1.db.gz"))
	reader := check.Must(gzip.NewReader(bytes.NewReader(compressed)))
	return check.Must(io.ReadAll(reader))
}

func TestFormatOneIsStillRead(t *testing.T) {
	l := &lender{TB: t, dir: t.TempDir()}
	check.OK(t, os.WriteFile(filepath.Join(l.dir, fileName), formatOne(), 0o600))
	l.start()
	defer l.crash()
	l.controller.Offer("city", share(7, 3, 1))
	check.Equal(t, "reservations", l.controller.State()[0].Reservations, []ReservationState{
		{Peer: "two.example", ID: "a", Bandwidth: 2 * callRate, Ports: []uint16{5064, 5066, 5068}},
		{Peer: "two.example", ID: "b", Ports: []uint16{5070, 5072}},
	})

	d := requestFor(1, callRate)
	d.SeparateFloor = true
	r := l.put("a", d, accepted)
	check.Equal(t, "floor ports", r.FloorPorts, []uint16{5068})
	check.Contains(t, r.SDP, "AMR-WB/16000/1", "m=application 5064 udp MCPTT\r\nc=IN IP4 239.1.1.1")
	l.controller.Relay(packetTo(5066), mediaFrom)
	check.Equal(t, "octets relayed", l.relayed, packetSize)
}

var discardLog = slog.New(slog.DiscardHandler)

// openCopy puts a file in dir, and opens and closes its store.
func openCopy(t *testing.T, dir string, content []byte, log *slog.Logger) ([]record, error) {
	path := filepath.Join(dir, fileName)
	check.OK(t, os.WriteFile(path, content, 0o600))
	s, records, err := openStore(dir, log)
	if err != nil {
		check.Contains(t, err.Error(), path)
		check.Equal(t, "the refused file is as it was", bytes.Equal(fileIn(dir), content), true)
		return nil, err
	}
	return records, s.db.Close()
}

func fileIn(dir string) []byte { return check.Must(os.ReadFile(filepath.Join(dir, fileName))) }

// migrated returns formatOne as this release leaves it.
func migrated(t *testing.T) []byte {
	dir := t.TempDir()
	check.Must(openCopy(t, dir, formatOne(), discardLog))
	return fileIn(dir)
}

// edit changes a file in one transaction, as the first release would.
func edit(t *testing.T, content []byte, change func(*bbolt.Tx) error) []byte {
	dir := t.TempDir()
	path := filepath.Join(dir, fileName)
	check.OK(t, os.WriteFile(path, content, 0o600))
	db := check.Must(boltfile.Open(path))
	updateErr := db.Update(change)
	check.OK(t, db.Close())
	check.OK(t, updateErr)
	return fileIn(dir)
}

func TestAFileThatCannotBeReadIsLeftAlone(t *testing.T) {
	put := func(bucket, key, value string) func(*bbolt.Tx) error {
		return func(tx *bbolt.Tx) error { return tx.Bucket([]byte(bucket)).Put([]byte(key), []byte(value)) }
	}
	loseRecord := func(tx *bbolt.Tx) error {
		c := check.Must(readContents(tx))
		check.OK(t, c.write(tx, nil)) // The digest now counts the record that is deleted next.
		return tx.Bucket([]byte(recordBucket)).Delete([]byte("two.example/a"))
	}
	otherBandwidth := bytes.ReplaceAll(migrated(t), []byte(`"bandwidth":100000`), []byte(`"bandwidth":900000`))

	badFiles := map[string][]byte{
		`has format "3"`:                       edit(t, formatOne(), put(metaBucket, formatKey, "3")),
		`damaged: reservation "two.example/a"`: edit(t, formatOne(), put(recordBucket, "two.example/a", "{}")),
		`"two.example/a" has a wrong checksum`: otherBandwidth,
		"holds 1 records, but 2 were written":  edit(t, migrated(t), loseRecord),
		"this is no bbolt file":                bytes.Repeat([]byte("text\n"), 4000),
		"cut short":                            formatOne()[:8192],
		"the file is empty; move it away":      nil,
	}
	for want, content := range badFiles {
		_, err := openCopy(t, t.TempDir(), content, discardLog)
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func TestTheFirstReleaseCanUseTheFileInBetween(t *testing.T) {
	changed := edit(t, migrated(t), func(tx *bbolt.Tx) error {
		check.Equal(t, "the format that it looks for", string(tx.Bucket([]byte("meta")).Get([]byte("format"))), "1")
		return tx.Bucket([]byte("reservations")).Delete([]byte("two.example/b"))
	})
	dir := t.TempDir()
	var logged bytes.Buffer
	log := slog.New(slog.NewTextHandler(&logged, nil))

	records := check.Must(openCopy(t, dir, changed, log))
	check.Equal(t, "reservations", len(records), 1)
	check.Contains(t, logged.String(), "without checksums", filepath.Join(dir, fileName))

	logged.Reset()
	records = check.Must(openCopy(t, dir, fileIn(dir), log))
	check.Equal(t, "reservations at the next start", len(records), 1)
	check.Equal(t, "what is logged then", logged.String(), "")
}

func TestEveryStartIsWholeOrRefused(t *testing.T) {
	dir := t.TempDir()
	s, _, err := openStore(dir, discardLog)
	check.OK(t, err)
	s.db.NoSync = true
	// The second round leaves outdated copies in the free pages.
	for bandwidth := range uint64(2) {
		for i := range 300 {
			check.OK(t, s.grant(record{
				Peer:      "two.example",
				ID:        fmt.Sprint(i),
				TMGI:      mcxtest.TMGI(1),
				Bandwidth: bandwidth,
				Ports:     []uint16{2, 4},
				Calls:     1,
			}))
		}
	}
	check.OK(t, s.db.Close())

	whole := fileIn(dir)
	want := check.Must(openCopy(t, dir, whole, discardLog))
	check.Equal(t, "reservations", len(want), 300)

	var opened, refused int
	for what, content := range damage.All(whole) {
		got, err := openCopy(t, dir, content, discardLog)
		if err != nil {
			refused++
			continue
		}
		opened++
		check.Equal(t, what+", and it opens whole", reflect.DeepEqual(got, want), true)
	}
	t.Logf("%d starts were whole, and %d refused", opened, refused)
}

func TestAFullDiskEndsNoCall(t *testing.T) {
	if !damage.InOwnProcess(t) {
		return
	}
	withLender(t, func(t *testing.T, l *lender) {
		l.controller.Offer("city", share(1, 3, 1, 2, 3))
		b := borrow(t, Need{Name: "city", SAIs: []uint16{1}, Calls: 3}, l)
		b.setCalls(2)
		b.expectBearers(time.Second, "1 in [1] for 2")

		freeDisk := damage.FillDisk(t, 0)
		b.setCalls(3)
		b.expectBearers(3*leaseTime, "1 in [1] for 2")
		check.Contains(t, fmt.Sprint(l.controller.Err()), fileName, "cannot be written")
		b.setCalls(1)
		b.expectBearers(3*leaseTime, "1 in [1] for 1")
		check.Equal(t, "available", l.available(), 2*callRate)

		freeDisk()
		advance(storeRetryInterval)
		check.OK(t, l.controller.Err())
		stored := check.Must(openCopy(t, t.TempDir(), fileIn(l.dir), discardLog))
		check.Equal(t, "the stored bandwidth", stored[0].Bandwidth, callRate)
		b.setCalls(3)
		b.expectBearers(time.Second, "1 in [1] for 3")
		b.locked(func() { check.Equal(t, "loans that ended", b.ended, 0) })
	})
}

func TestAnUpgradeNeedsNoRoom(t *testing.T) {
	if !damage.InOwnProcess(t) {
		return
	}
	dir := t.TempDir()
	check.OK(t, os.WriteFile(filepath.Join(dir, fileName), formatOne(), 0o600))
	freeDisk := damage.FillDisk(t, 0)
	s, records, err := openStore(dir, discardLog)
	freeDisk()
	check.OK(t, err)
	check.Close(t, s.db)
	check.Equal(t, "reservations", len(records), 2)

	// Small writes fit in the file as it is.
	freeDisk = damage.FillDisk(t, uint64(len(formatOne())))
	s.retry()
	freeDisk()
	check.Contains(t, fmt.Sprint(s.err()), "cannot be written")
	s.retry()
	check.OK(t, s.err())
	check.OK(t, s.db.View(func(tx *bbolt.Tx) error {
		c, err := readContents(tx)
		check.Equal(t, "it has checksums", c.hasChecksums, true)
		return err
	}))
}

func TestOneControllerHasTheFile(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		_, _, err := openStore(l.dir, discardLog)
		check.Contains(t, err.Error(), "in use by a running msfmcx")
	})
}

func TestWhatCannotBeStoredIsNotGranted(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		check.OK(t, l.controller.Close())
		l.put("a", requestFor(1, callRate), causeUnavailable)
		check.Equal(t, "available", l.available(), 2*callRate)
	})
}
