package boltfile

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/test/damage"
)

// smallPages makes deep trees of few records.
const smallPages = 1024

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

func put(tx *bbolt.Tx, bucket, key string, size int) error {
	b, err := tx.CreateBucketIfNotExists([]byte(bucket))
	if err != nil {
		return err
	}
	return b.Put([]byte(key), bytes.Repeat([]byte{'v'}, size))
}

// sampleFile returns a file with branches, overflow, an inline and an empty bucket, and outdated pages.
func sampleFile(t testing.TB, records int, options bbolt.Options) []byte {
	path := filepath.Join(t.TempDir(), "sample.db")
	options.NoSync = true
	db, err := bbolt.Open(path, 0o600, &options)
	must(t, err)
	for i := range records {
		must(t, db.Update(func(tx *bbolt.Tx) error {
			_, err := tx.CreateBucketIfNotExists([]byte("empty"))
			must(t, err)
			must(t, put(tx, "calls", fmt.Sprint(i), 100))
			must(t, put(tx, "inline", "last", i%9))
			return put(tx, "large", "one", 5000)
		}))
	}

	var size int64
	must(t, db.View(func(tx *bbolt.Tx) error {
		size = tx.Size()
		return nil
	}))
	must(t, db.Close())
	return readFile(t, path)[:size]
}

// openAndRewrite opens a file with some data. If that is allowed, it rewrites and then deletes every record, and
// bbolt's own check must pass after each step. It returns the last transaction and the number of records.
func openAndRewrite(t *testing.T, path string, data []byte) (txid, records int, err error) {
	must(t, os.WriteFile(path, data, 0o600))
	db, err := Open(path)
	if !bytes.Equal(readFile(t, path), data) {
		t.Fatal("opening changed the file")
	}
	if err != nil {
		if !errors.Is(err, ErrDamaged) {
			t.Fatalf("not called damaged: %v", err)
		}
		return 0, 0, err
	}
	defer db.Close()
	db.NoSync = true

	keys := map[string][][]byte{}
	must(t, db.View(func(tx *bbolt.Tx) error {
		txid = tx.ID()
		return tx.ForEach(func(name []byte, b *bbolt.Bucket) error {
			return b.ForEach(func(key, _ []byte) error {
				keys[string(name)] = append(keys[string(name)], bytes.Clone(key))
				records++
				return nil
			})
		})
	}))

	rewrite := func(b *bbolt.Bucket, key []byte) error { return b.Put(key, key) }
	for _, change := range []func(*bbolt.Bucket, []byte) error{rewrite, (*bbolt.Bucket).Delete} {
		must(t, db.Update(func(tx *bbolt.Tx) (err error) {
			for name, all := range keys {
				for _, key := range all {
					err = errors.Join(err, change(tx.Bucket([]byte(name)), key))
				}
			}
			return err
		}))
		must(t, db.View(func(tx *bbolt.Tx) (err error) {
			for problem := range tx.Check() {
				err = errors.Join(err, problem)
			}
			return err
		}))
	}
	return txid, records, nil
}

// Each kind of file that is built on this package has its own test, with more flips.
func TestDamageIsRefusedOrHarmless(t *testing.T) {
	formats := map[string]bbolt.Options{"no free list": {NoFreelistSync: true}, "a free list": {}}
	for name, options := range formats {
		t.Run(name, func(t *testing.T) { checkFlipsAndCuts(t, sampleFile(t, 100, options)) })
	}
}

func checkFlipsAndCuts(t *testing.T, data []byte) {
	path := filepath.Join(t.TempDir(), "state.db")
	wantTxid, wantRecords, err := openAndRewrite(t, path, data)
	must(t, err)

	for what, flipped := range damage.Flips(data, 300) {
		txid, records, err := openAndRewrite(t, path, flipped)
		if err == nil && (txid != wantTxid || records != wantRecords) {
			t.Errorf("%s: opens at transaction %d of %d, with %d records of %d", what, txid, wantTxid, records,
				wantRecords)
		}
	}

	for what, cut := range damage.Cuts(data, 50) {
		if _, _, err := openAndRewrite(t, path, cut); err == nil {
			t.Errorf("%s: opens", what)
		}
	}
}

func TestOnlyTheOlderMetaPageMayBeDamaged(t *testing.T) {
	for _, updates := range []int{2, 3} {
		data := sampleFile(t, updates, bbolt.Options{NoFreelistSync: true, PageSize: smallPages})
		lastTxid := updates + 1
		// A transaction writes the meta page whose number is its ID modulo 2.
		newer := lastTxid%2*smallPages + headerSize
		older := updates%2*smallPages + headerSize
		path := filepath.Join(t.TempDir(), "state.db")

		for bit := range 8 * metaSize {
			if _, _, err := openAndRewrite(t, path, damage.Flip(data, newer+bit/8, bit%8)); err == nil {
				t.Errorf("opens with bit %d of the newer page flipped", bit)
			}
			txid, _, err := openAndRewrite(t, path, damage.Flip(data, older+bit/8, bit%8))
			if txid != lastTxid {
				t.Errorf("with bit %d of the older page flipped: transaction %d of %d, %v", bit, txid, lastTxid, err)
			}
		}

		clear(data[older : older+metaSize])
		if _, _, err := openAndRewrite(t, path, data); err == nil {
			t.Error("opens with a meta page whose age cannot be known")
		}
	}
}

// The check is stricter than bbolt's own, and must never refuse what bbolt has written.
func TestWhateverBboltWritesPasses(t *testing.T) {
	for seed := range uint64(2) {
		random := rand.New(rand.NewPCG(seed, 0))
		path := filepath.Join(t.TempDir(), "state.db")
		options := &bbolt.Options{NoSync: true, PageSize: smallPages, NoFreelistSync: seed%2 == 0}
		db, err := bbolt.Open(path, 0o600, options)
		must(t, err)

		errRollback := errors.New("rolled back")
		for step := range 120 {
			err := db.Update(func(tx *bbolt.Tx) error {
				must(t, changeAtRandom(tx, random))
				if random.IntN(10) == 0 {
					return errRollback
				}
				return nil
			})
			if !errors.Is(err, errRollback) {
				must(t, err)
			}
			data := readFile(t, path)
			if err := check(bytes.NewReader(data), int64(len(data))); err != nil {
				t.Fatalf("seed %d, step %d: %v", seed, step, err)
			}
		}
		must(t, db.Close())
	}
}

// changeAtRandom writes or deletes a run of keys, with or without gaps.
func changeAtRandom(tx *bbolt.Tx, random *rand.Rand) error {
	name := fmt.Sprint(random.IntN(2))
	bucket, err := tx.CreateBucketIfNotExists([]byte(name))
	if err != nil {
		return err
	}
	const keys = 500
	first := random.IntN(keys)
	stride := 1 + random.IntN(2)
	deletes := random.IntN(2) == 0
	for i := range 1 << random.IntN(10) {
		number := (first + i*stride) % keys
		key := fmt.Sprintf("%03d%*s", number, number%7*30, "")
		if deletes {
			err = errors.Join(err, bucket.Delete([]byte(key)))
		} else {
			err = errors.Join(err, put(tx, name, key, random.IntN(1<<random.IntN(12))))
		}
	}
	return err
}

func TestAFileIsCreatedWholeOrNotAtAll(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	path := filepath.Join(dir, "state.db")
	errFull := errors.New("full")
	err := Create(path, func(*bbolt.Tx) error {
		_, err := Open(path)
		if !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("before it is whole: %v", err)
		}
		return errFull
	})
	left, _ := os.ReadDir(dir)
	if !errors.Is(err, errFull) || len(left) > 0 {
		t.Fatalf("got %v, and left %v", err, left)
	}

	oldDraft := filepath.Join(dir, ".state.db12345")
	must(t, os.WriteFile(oldDraft, []byte("left by a crash"), 0o600))
	fill := func(tx *bbolt.Tx) error { return put(tx, "calls", "one", 1) }
	must(t, Create(path, fill))
	_, err = os.Stat(oldDraft)
	if !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the old draft is still there: %v", err)
	}

	created := readFile(t, path)
	err = Create(path, fill)
	if !errors.Is(err, fs.ErrExist) || !slices.Equal(readFile(t, path), created) {
		t.Errorf("a second creation: %v", err)
	}

	_, records, err := openAndRewrite(t, path, created)
	if records != 1 {
		t.Errorf("%d records, %v", records, err)
	}
}

func TestReadersShareAFileAndAWriterDoesNot(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "state.db")
	must(t, Create(path, func(*bbolt.Tx) error { return nil }))
	for range 2 {
		reader, err := OpenReadOnly(path)
		must(t, err)
		defer reader.Close()
	}
	_, err := Open(path)
	if !errors.Is(err, ErrInUse) {
		t.Errorf("got %v", err)
	}
}

// FuzzOpen overwrites a part of a good file, since few random files would get past the meta pages.
func FuzzOpen(f *testing.F) {
	files := map[bool][]byte{
		false: sampleFile(f, 60, bbolt.Options{PageSize: smallPages, NoFreelistSync: true}),
		true:  sampleFile(f, 60, bbolt.Options{PageSize: smallPages}),
	}
	const (
		countOffset      = 10 // This is where a page's header counts its elements.
		firstChildOffset = 24 // This is where a branch names its first child.
	)
	for page := range len(files[true]) / smallPages {
		f.Add(page%2 == 0, uint8(page), uint16(countOffset), []byte{1})
		f.Add(page%2 == 1, uint8(page), uint16(firstChildOffset), []byte{byte(page)})
	}
	path := filepath.Join(f.TempDir(), "state.db")

	f.Fuzz(func(t *testing.T, hasFreelist bool, page uint8, offset uint16, patch []byte) {
		data := bytes.Clone(files[hasFreelist])
		start := (int(page)*smallPages + int(offset)%smallPages) % len(data)
		copy(data[start:], patch)
		_, _, _ = openAndRewrite(t, path, data)
	})
}
