package store

import (
	"bytes"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
)

// write puts a value into a record, or deletes the record if the value is nil.
type write struct {
	bucket string
	key    []byte
	value  []byte
}

// image is a whole state, as the writes that make it from nothing.
type image []write

// recordID identifies a record, and can be the key of a map.
type recordID struct{ bucket, key string }

func (w write) id() recordID { return recordID{bucket: w.bucket, key: string(w.key)} }

func (w write) isDeletion() bool { return w.value == nil }

func (w write) isSetting(key string) bool { return w.bucket == metaBucket && string(w.key) == key }

func textSetting(key, text string) write {
	return write{bucket: metaBucket, key: []byte(key), value: []byte(text)}
}

func setting(key string, value uint64) write {
	return textSetting(key, strconv.FormatUint(value, 10))
}

func (records image) settings() map[string]string {
	settings := map[string]string{}
	for _, w := range records {
		if w.bucket == metaBucket {
			settings[string(w.key)] = string(w.value)
		}
	}
	return settings
}

// hasState reports whether the records are a state. The format says so, since it is written last.
func (records image) hasState() bool {
	return slices.ContainsFunc(records, func(w write) bool { return string(w.key) == formatKey })
}

func hasBinaryKeys(bucket string) bool {
	return bucket == leaseBucket || bucket == bearerBucket || bucket == noticeBucket
}

// path is a record's name as text, such as tmgis/00010000f110. etcd and backups use it.
func (w write) path() string {
	if hasBinaryKeys(w.bucket) {
		return w.bucket + "/" + hex.EncodeToString(w.key)
	}
	return w.bucket + "/" + string(w.key)
}

func parsePath(path string, value []byte) (write, error) {
	bucket, key, _ := strings.Cut(path, "/")
	w := write{bucket: bucket, key: []byte(key), value: value}
	var err error
	if hasBinaryKeys(bucket) {
		w.key, err = hex.DecodeString(key)
	}
	// Only one spelling is accepted. Under another, the record would outlive its deletion.
	if err != nil || len(w.key) == 0 || w.path() != path {
		return w, damaged("%q is not the name of a record", path)
	}
	return w, nil
}

// lastPerKey returns the last write to each key, in the order of the keys.
func lastPerKey(writes []write) []write {
	// Compact keeps the first of each run, and the reversal makes that the last one written.
	writes = slices.Clone(writes)
	slices.Reverse(writes)
	slices.SortStableFunc(writes, compareKeys)
	return slices.CompactFunc(writes, func(a, b write) bool { return compareKeys(a, b) == 0 })
}

func compareKeys(a, b write) int {
	if a.bucket != b.bucket {
		return strings.Compare(a.bucket, b.bucket)
	}
	return bytes.Compare(a.key, b.key)
}
