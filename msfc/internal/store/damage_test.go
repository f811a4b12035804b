package store

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/damage"
	"github.com/msf-gateway/msf/tmgimap"
)

// activation is an activation on a new TMGI.
func activation(owner model.Owner, n int) model.Change {
	lease := fullState().Leases[0]
	b := fullState().Bearers[0]
	lease.TMGI = check.Must(tmgimap.New(0x100+uint32(n), tmgi.PLMN()))
	lease.Owner = owner
	lease.Ending = false
	b.TMGI = lease.TMGI
	b.Owner = owner
	b.State = model.Active
	b.Processing = processing.Plan{}
	return model.Change{Leases: []model.Lease{lease}, Bearers: []model.Bearer{b}, Cursor: lease.TMGI.ServiceID()}
}

// storeCalls takes many transactions, which leaves outdated pages about in a file.
func storeCalls(t *testing.T, s *Store, calls int) {
	check.OK(t, s.Commit(fullState()))
	check.OK(t, s.PutNodes(someNode))
	for first := 0; first < calls; first += 10 {
		var ten model.Change
		for n := first; n < first+10; n++ {
			one := activation("as", n)
			ten.Leases = append(ten.Leases, one.Leases...)
			ten.Bearers = append(ten.Bearers, one.Bearers...)
			ten.Cursor = one.Cursor
		}
		check.OK(t, s.Commit(ten))
	}
}

func sameRecords(a, b image) bool {
	return slices.EqualFunc(a, b, func(a, b write) bool {
		return a.bucket == b.bucket && bytes.Equal(a.key, b.key) && bytes.Equal(a.value, b.value)
	})
}

// isIntact opens a file as a start does, but spares the time to decode records that are known.
func isIntact(t *testing.T, path string, want image) bool {
	db, err := boltfile.Open(path)
	if err != nil {
		return false
	}
	records, transaction, err := (&file{db: db}).read()
	check.OK(t, db.Close())
	written := check.Must(parseSeal(want.settings()[sealKey]))
	return err == nil && transaction == written.transaction && sameRecords(records, want)
}

func TestADamagedFileIsWholeOrRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := filepath.Join(dir, FileName)
	s := check.Must(Open(dir))
	storeCalls(t, s, 300)
	want := check.Must(load(s.backend))
	check.OK(t, s.Close())

	var whole, refused int
	for what, content := range damage.All(check.Must(os.ReadFile(path))) {
		check.OK(t, os.WriteFile(path, content, 0o600))
		if isIntact(t, path, want.records) {
			whole++
			continue
		}
		refused++
		_, err := Open(dir)
		check.Contains(t, fmt.Sprint(what, ": ", err), path, "restore")
		check.Equal(t, what+": untouched", bytes.Equal(check.Must(os.ReadFile(path)), content), true)
	}
	t.Logf("%d whole, %d refused", whole, refused)
}

func TestADamagedBackupIsWholeOrRefused(t *testing.T) {
	t.Parallel()
	s := openUntilCleanup(t, t.TempDir())
	storeCalls(t, s, 10)
	var backup bytes.Buffer
	check.OK(t, s.Backup(&backup))
	read := func(content []byte) (*decodedState, error) {
		snapshot, err := ReadBackup(bytes.NewReader(content), [2]uint32{0x100, 0xFFFF})
		if err != nil {
			return nil, err
		}
		return snapshot.state, nil
	}
	want := check.Must(read(backup.Bytes()))
	for what, content := range damage.All(backup.Bytes()) {
		got, err := read(content)
		if err == nil && !sameRecords(got.records, want.records) {
			t.Errorf("%s: another state is accepted", what)
		}
	}
}

// fixedKeys is etcd's keys and values, without the wait for an election.
type fixedKeys struct {
	*leaderLease
	kvs []*mvccpb.KeyValue
}

func (l fixedKeys) read() (image, uint64, error) {
	isOutsideState := func(kv *mvccpb.KeyValue) bool { return !bytes.HasPrefix(kv.Key, []byte(l.key(statePrefix))) }
	kvs := slices.DeleteFunc(slices.Clone(l.kvs), isOutsideState)
	records, err := l.parseRecords(kvs)
	return records, 0, err
}

// flipBit flips one bit of a record's key or value.
func flipBit(kv *mvccpb.KeyValue, bit int) *mvccpb.KeyValue {
	flipped := damage.Flip(slices.Concat(kv.Key, kv.Value), bit/8, bit%8)
	return &mvccpb.KeyValue{Key: flipped[:len(kv.Key)], Value: flipped[len(kv.Key):]}
}

func bitsOf(kv *mvccpb.KeyValue) int { return 8 * (len(kv.Key) + len(kv.Value)) }

// All of a state in etcd is in use, so every flip must be refused.
func damageInEtcd(t *testing.T, servers etcdServers) {
	c := servers.connect(t, "a")
	s := lead(t, c)
	leader, _ := s.backend.(*leaderLease)
	list := func() []*mvccpb.KeyValue {
		kvs, _, err := leader.list(c.key(statePrefix), latestRevision)
		check.OK(t, err)
		return kvs
	}
	refuses := func(kvs []*mvccpb.KeyValue, i, bit int) {
		changed := slices.Clone(kvs)
		changed[i] = flipBit(kvs[i], bit)
		if _, err := load(fixedKeys{leaderLease: leader, kvs: changed}); err == nil {
			t.Errorf("bit %d of %s is flipped, and the state is accepted", bit, kvs[i].Key)
		}
	}
	// The settings say whether there is anything to check, so each of their bits is tried.
	settings := list()
	for i := range settings {
		for bit := range bitsOf(settings[i]) {
			refuses(settings, i, bit)
		}
	}
	storeCalls(t, s, 10)
	kvs := list()
	random := rand.New(rand.NewPCG(1, 2))
	check.Must(load(fixedKeys{leaderLease: leader, kvs: kvs}))
	for range 1000 {
		i := random.IntN(len(kvs))
		refuses(kvs, i, random.IntN(bitsOf(kvs[i])))
	}
	var backup bytes.Buffer
	check.OK(t, s.Backup(&backup))
	check.OK(t, s.Close())

	damagedKey := string(kvs[0].Key)
	otherSpelling := strings.Replace(damagedKey, "f110", "F110", 1)
	cursor := c.key(statePrefix + "meta/cursor")
	otherPort := strings.Replace(string(kvs[0].Value), ":20000", ":20001", 1)
	damages := map[string]clientv3.Op{
		`record "bearers/00010000f1100002" does not match`: clientv3.OpPut(damagedKey, otherPort),
		"but 29 were written":                              clientv3.OpDelete(damagedKey),
		"are not those that were written last":             clientv3.OpPut(cursor, "256"),
		"is not the name of a record":                      clientv3.OpPut(otherSpelling, string(kvs[0].Value)),
		"the journal":                                      clientv3.OpPut(c.key(journalKey), "x"),
	}
	for cause, operation := range damages {
		doInEtcd(t, c, operation)
		_, err := c.Lead(withTimeout(t))
		check.Contains(t, fmt.Sprint(err), c.options.Prefix, "damaged", cause, "msfc restore --replace")

		snapshot := check.Must(ReadBackup(bytes.NewReader(backup.Bytes()), [2]uint32{0x100, 0xFFFF}))
		check.OK(t, c.Restore(withTimeout(t), snapshot, true))
	}
	restored := check.Close(t, lead(t, c))
	check.Equal(t, "bearers after a restore", len(loaded(restored).Bearers), 10)
}

func TestMovingTheFileAwayBeginsAfresh(t *testing.T) {
	dir := t.TempDir()
	check.OK(t, check.Must(Open(dir)).Close())
	check.OK(t, os.Rename(filepath.Join(dir, FileName), filepath.Join(dir, "old")))
	s := openUntilCleanup(t, dir)
	check.Equal(t, "new", s.IsNew(), true)
}

func TestDamageIsNotBackedUp(t *testing.T) {
	dir := t.TempDir()
	s := openUntilCleanup(t, dir)
	check.OK(t, s.Commit(fullState()))
	overwrite(t, dir, "192.0.2.1:20000", "192.0.2.1:20001")
	check.Contains(t, fmt.Sprint(s.Backup(&bytes.Buffer{})), `record "bearers/00010000f1100002" does not match`)
}

// overwrite changes the file in place, as a bad disk would.
func overwrite(t *testing.T, dir, old, with string) {
	path := filepath.Join(dir, FileName)
	file := check.Must(os.OpenFile(path, os.O_WRONLY, 0))
	content := check.Must(os.ReadFile(path))
	content = bytes.ReplaceAll(content, []byte(old), []byte(with))
	check.Must(file.Write(content))
	check.OK(t, file.Close())
}

func TestAFileIsSealedAfterEachOlderRelease(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, FileName)
	check.OK(t, os.WriteFile(path, check.Must(os.ReadFile("testdata/format1.db")), 0o600))
	checkStart := func(when string, wantSealed bool, wantNotices int) {
		s := check.Must(Open(dir))
		defer s.Close()
		check.Equal(t, when+": sealed", s.identity.sealed, wantSealed)
		check.Equal(t, when+": notices", len(loaded(s).Notices), wantNotices)
	}
	checkStart("format 1", false, 1)
	checkStart("the next start", true, 1)

	// A deletion leaves no trace but the number of its transaction.
	db := check.Must(boltfile.Open(path))
	key := noticeKey(fullState().Notices[0])
	check.OK(t, db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte(noticeBucket)).Delete(key) }))
	check.OK(t, db.Close())
	checkStart("after the older release", false, 0)
	checkStart("the next start", true, 0)

	overwrite(t, dir, "192.0.2.1:20000", "192.0.2.1:20001")
	_, err := Open(dir)
	check.Is(t, "a flip in a record of format 1", err, errDamaged)
}

func FuzzSeal(f *testing.F) {
	example := seal{transaction: 7, digest: emptyState(wallClock()).digest()}
	f.Add(string(example.record().value))
	f.Fuzz(func(t *testing.T, text string) {
		s, err := parseSeal(text)
		if err == nil {
			check.Equal(t, "written again", string(s.record().value), text)
		}
		record := write{bucket: peerBucket, key: []byte("as"), value: []byte(text)}
		wasValid := record.verifyChecksum() == nil
		check.Equal(t, "valid after a checksum is added", record.withChecksum().verifyChecksum() == nil, wasValid)
	})
}
