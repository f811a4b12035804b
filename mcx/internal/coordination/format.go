package coordination

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/internal/checksum"
)

// Format 2 adds a digest and checksums to format 1, in places where a release that knows
// only format 1 does not look. That release can still use the file.
const (
	format = 2
	// baseFormat is the oldest format whose readers can use the file. It is what formatKey holds.
	baseFormat = "1"

	metaBucket   = "meta"
	formatKey    = "format"
	digestKey    = "digest"
	recordBucket = "reservations"
	// checksumBucket has a checksum for each record and for the digest, under the same key.
	checksumBucket = "checksums"
	probeBucket    = "probe"
)

// digest is stored by every transaction.
type digest struct {
	Format int `json:"format"`
	// Transaction is bbolt's. If the file has another, an older release has written to it since.
	Transaction int `json:"transaction"`
	// Records is a [checksum.Set].
	Records string `json:"records"`
}

// storedValue is a record's JSON, with its checksum.
type storedValue struct {
	json []byte
	sum  checksum.Sum
}

func newStoredValue(key string, text []byte) storedValue {
	return storedValue{json: text, sum: checksum.Of(recordBucket, []byte(key), text)}
}

// contents is what a file holds.
type contents struct {
	values map[string]storedValue
	// hasChecksums is false if the last to write the file knew only format 1.
	hasChecksums bool
}

func damaged(why string, args ...any) error {
	return fmt.Errorf("%w: %s", boltfile.ErrDamaged, fmt.Sprintf(why, args...))
}

func (c contents) set() (set checksum.Set) {
	for _, v := range c.values {
		set.Add(v.sum)
	}
	return set
}

func (c contents) records() (records []record, err error) {
	for _, key := range slices.Sorted(maps.Keys(c.values)) {
		var r record
		err := json.Unmarshal(c.values[key].json, &r)
		hasItsPorts := r.Calls >= 1 && len(r.Ports) > r.Calls
		if err != nil || r.key() != key || !hasItsPorts {
			return nil, damaged("reservation %.100q", key)
		}
		records = append(records, r)
	}
	return records, nil
}

func readContents(tx *bbolt.Tx) (contents, error) {
	c := contents{values: map[string]storedValue{}}
	first, _ := tx.Cursor().First()
	if first == nil {
		return c, nil // The first start of an older release was cut short.
	}
	meta := tx.Bucket([]byte(metaBucket))
	records := tx.Bucket([]byte(recordBucket))
	if meta == nil || records == nil {
		return c, damaged("not a file of reservations")
	}
	found := string(meta.Get([]byte(formatKey)))
	if found != baseFormat {
		return c, fmt.Errorf(
			"has format %.20q, which this release cannot read; it is of a newer release, or damaged", found)
	}
	cursor := records.Cursor()
	for key, text := cursor.First(); key != nil; key, text = cursor.Next() {
		c.values[string(key)] = newStoredValue(string(key), bytes.Clone(text))
	}

	sums := tx.Bucket([]byte(checksumBucket))
	digestText := meta.Get([]byte(digestKey))
	if sums == nil && digestText == nil {
		return c, nil
	}
	d, err := parseDigest(digestText, sums)
	if err != nil {
		return c, err
	}
	if d.Transaction != tx.ID() {
		return c, nil // An older release has written since, so the checksums are out of date.
	}
	c.hasChecksums = true
	return c, c.verify(d, sums)
}

func digestSum(text []byte) []byte {
	return []byte(checksum.Of(metaBucket, []byte(digestKey), text).String())
}

func parseDigest(text []byte, sums *bbolt.Bucket) (digest, error) {
	var d digest
	if sums == nil || !bytes.Equal(sums.Get([]byte(digestKey)), digestSum(text)) {
		return d, damaged("its digest has a wrong checksum")
	}
	err := json.Unmarshal(text, &d)
	if err != nil || d.Format != format {
		return d, fmt.Errorf("has format %d, and this release reads up to format %d", d.Format, format)
	}
	return d, nil
}

func (c contents) verify(d digest, sums *bbolt.Bucket) error {
	for _, key := range slices.Sorted(maps.Keys(c.values)) {
		if string(sums.Get([]byte(key))) != c.values[key].sum.String() {
			return damaged("reservation %.100q has a wrong checksum", key)
		}
	}
	written, err := checksum.ParseSet(d.Records)
	if err != nil {
		return damaged("%v", err)
	}
	if err := c.set().Check(written); err != nil {
		return damaged("%v", err)
	}
	return nil
}

// write stores or deletes the values of some keys, and stores the digest. A file without checksums gets them all.
func (c contents) write(tx *bbolt.Tx, keys []string) error {
	if err := deleteBucket(tx, probeBucket); err != nil {
		return err
	}
	if !c.hasChecksums {
		if err := deleteBucket(tx, checksumBucket); err != nil {
			return err
		}
		keys = slices.AppendSeq(keys, maps.Keys(c.values))
	}
	meta, metaErr := tx.CreateBucketIfNotExists([]byte(metaBucket))
	records, recordsErr := tx.CreateBucketIfNotExists([]byte(recordBucket))
	sums, sumsErr := tx.CreateBucketIfNotExists([]byte(checksumBucket))
	if err := errors.Join(metaErr, recordsErr, sumsErr); err != nil {
		return err
	}
	for _, key := range keys {
		if err := c.writeValue(records, sums, key); err != nil {
			return err
		}
	}

	d := digest{Format: format, Transaction: tx.ID(), Records: c.set().String()}
	text, _ := json.Marshal(d) // Numbers and a string cannot fail.
	return errors.Join(
		meta.Put([]byte(formatKey), []byte(baseFormat)),
		meta.Put([]byte(digestKey), text),
		sums.Put([]byte(digestKey), digestSum(text)),
	)
}

func (c contents) writeValue(records, sums *bbolt.Bucket, key string) error {
	v, ok := c.values[key]
	if !ok {
		return errors.Join(records.Delete([]byte(key)), sums.Delete([]byte(key)))
	}
	return errors.Join(records.Put([]byte(key), v.json), sums.Put([]byte(key), []byte(v.sum.String())))
}

func deleteBucket(tx *bbolt.Tx, name string) error {
	err := tx.DeleteBucket([]byte(name))
	if errors.Is(err, bolterrors.ErrBucketNotFound) {
		return nil
	}
	return err
}
