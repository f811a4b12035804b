package store

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/tmgimap"
)

// formatVersion rises with any change that an older release would misread.
const formatVersion = 1

// The buckets. Records are JSON, and the values in meta are text.
const (
	meta    = "meta"
	leases  = "tmgis"
	bearers = "bearers"
	notices = "notices"
	peers   = "peers"
)

// write puts a value, or deletes its key if it is nil.
type write struct {
	bucket     string
	key, value []byte
}

func apply(tx *bbolt.Tx, writes []write) (err error) {
	for _, w := range writes {
		if bucket := tx.Bucket([]byte(w.bucket)); w.value == nil {
			err = bucket.Delete(w.key)
		} else {
			err = bucket.Put(w.key, w.value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func setting(key string, value uint32) write {
	return write{meta, []byte(key), strconv.AppendUint(nil, uint64(value), 10)}
}

func readSetting(tx *bbolt.Tx, key string) (uint32, error) {
	n, err := strconv.ParseUint(string(tx.Bucket([]byte(meta)).Get([]byte(key))), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("damaged: no %s", key)
	}
	return uint32(n), nil
}

func allBuckets() []string { return []string{meta, leases, bearers, notices, peers} }

func isEmpty(tx *bbolt.Tx) bool {
	first, _ := tx.Cursor().First()
	return first == nil
}

// prepare fills an empty file, and reads the epoch and the seed.
func (s *Store) prepare(tx *bbolt.Tx) (err error) {
	if !isEmpty(tx) {
		s.seed = bytes.Clone(tx.Bucket([]byte(meta)).Get([]byte("seed")))
		s.epoch, err = readSetting(tx, "epoch")
		return err
	}
	for _, name := range allBuckets() {
		if _, err := tx.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	s.epoch, s.seed = uint32(time.Now().Unix()), []byte(rand.Text())
	return apply(tx, []write{setting("format", formatVersion), setting("epoch", s.epoch), setting("cursor", 0), {meta, []byte("seed"), s.seed}})
}

func checkFormat(tx *bbolt.Tx) error {
	if tx.Bucket([]byte(meta)) == nil {
		return errors.New("not a state file of msfc")
	}
	if format, err := readSetting(tx, "format"); err != nil {
		return err
	} else if format != formatVersion {
		return fmt.Errorf("has format %d, and this release reads format %d; run the release that wrote it", format, formatVersion)
	}
	if len(tx.Bucket([]byte(meta)).Get([]byte("seed"))) == 0 {
		return errors.New("damaged: no seed")
	}
	for _, name := range allBuckets() {
		if tx.Bucket([]byte(name)) == nil {
			return fmt.Errorf("damaged: no bucket %q", name)
		}
	}
	return nil
}

func tmgiKey(t tmgimap.TMGI) []byte {
	b := t.Bytes()
	return b[:]
}

func bearerKey(id bearer.ID) []byte    { return binary.BigEndian.AppendUint16(tmgiKey(id.TMGI), id.Flow) }
func noticeKey(n bearer.Notice) []byte { return binary.BigEndian.AppendUint64(nil, n.Serial) }

func encode(c bearer.Change) (writes []write, err error) {
	err = errors.Join(
		put(&writes, leases, c.Leases, func(l bearer.Lease) []byte { return tmgiKey(l.TMGI) }),
		put(&writes, bearers, c.Bearers, func(b bearer.Bearer) []byte { return bearerKey(b.ID) }),
		put(&writes, notices, c.Notices, noticeKey),
		put(&writes, peers, c.Peers, func(p bearer.Peer) []byte { return []byte(p.Owner) }),
	)
	if c.Cursor != 0 {
		writes = append(writes, setting("cursor", c.Cursor))
	}
	remove(&writes, leases, c.GoneLeases, tmgiKey)
	remove(&writes, bearers, c.GoneBearers, bearerKey)
	remove(&writes, notices, c.GoneNotices, noticeKey)
	return writes, err
}

func put[T any](writes *[]write, bucket string, records []T, key func(T) []byte) error {
	for i := range records {
		value, err := json.Marshal(&records[i])
		if err != nil {
			return err
		}
		*writes = append(*writes, write{bucket, key(records[i]), value})
	}
	return nil
}

func remove[T any](writes *[]write, bucket string, records []T, key func(T) []byte) {
	for _, record := range records {
		*writes = append(*writes, write{bucket, key(record), nil})
	}
}

func read(tx *bbolt.Tx, state *bearer.Change) (err error) {
	state.Cursor, err = readSetting(tx, "cursor")
	return errors.Join(err, get(tx, leases, &state.Leases), get(tx, bearers, &state.Bearers),
		get(tx, notices, &state.Notices), get(tx, peers, &state.Peers))
}

func get[T any](tx *bbolt.Tx, bucket string, records *[]T) error {
	return tx.Bucket([]byte(bucket)).ForEach(func(key, value []byte) error {
		var record T
		if err := json.Unmarshal(value, &record); err != nil {
			return fmt.Errorf("damaged: record %x in %s: %w", key, bucket, err)
		}
		*records = append(*records, record)
		return nil
	})
}
