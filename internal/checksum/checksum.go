// Package checksum finds damage in stored records. A [Sum] shows that one record is as it
// was written, and a [Set] that none is missing, extra or out of date.
//
// Both are stored, so neither may ever be computed differently. They are no defence
// against somebody who can write the store.
package checksum

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc64"
	"strconv"
	"strings"
)

// TextLength is the length of a [Sum] as text.
const TextLength = 16

// Sum is the checksum of one record. It is a CRC-64, so any one flipped bit changes it.
type Sum uint64

// Of returns a record's checksum. It covers the record's place too, so a good value under
// another key or in another bucket does not pass.
func Of(bucket string, key, value []byte) Sum {
	place := make([]byte, 0, 64)
	place = binary.AppendUvarint(place, uint64(len(bucket)))
	place = append(place, bucket...)
	place = binary.AppendUvarint(place, uint64(len(key)))
	place = append(place, key...)

	table := crc64.MakeTable(crc64.ECMA) // The library keeps this table.
	sum := crc64.Checksum(place, table)
	return Sum(crc64.Update(sum, table, value))
}

// String returns [TextLength] lower-case hexadecimal digits.
func (s Sum) String() string {
	var octets [8]byte
	binary.BigEndian.PutUint64(octets[:], uint64(s))
	return hex.EncodeToString(octets[:])
}

// ParseSum reads what [Sum.String] wrote. It takes no other spelling, since one flipped
// bit makes a letter a capital.
func ParseSum(text string) (Sum, error) {
	n, err := strconv.ParseUint(text, 16, 64)
	if err != nil || len(text) != TextLength || strings.ToLower(text) != text {
		return 0, fmt.Errorf("%.40q is not a checksum", text)
	}
	return Sum(n), nil
}

// Set is the count and digest of some records, in whatever order they came. The zero Set
// is empty, and two Sets of the same records are equal by ==.
type Set struct {
	Count  uint64
	Digest Sum
}

// Add counts a record in. To replace a record, remove its old sum and add its new one.
func (s *Set) Add(record Sum) {
	s.Count++
	s.Digest += record
}

// Remove undoes [Set.Add].
func (s *Set) Remove(record Sum) {
	s.Count--
	s.Digest -= record
}

// String returns the count and the digest, as in 300:00c0ffee00c0ffee.
func (s Set) String() string { return strconv.FormatUint(s.Count, 10) + ":" + s.Digest.String() }

// ParseSet reads what [Set.String] wrote, and no other spelling.
func ParseSet(text string) (Set, error) {
	countText, digestText, _ := strings.Cut(text, ":")
	count, countErr := strconv.ParseUint(countText, 10, 64)
	digest, digestErr := ParseSum(digestText)
	set := Set{Count: count, Digest: digest}
	if countErr != nil || digestErr != nil || set.String() != text {
		return Set{}, fmt.Errorf("%.60q is not a count and a digest", text)
	}
	return set, nil
}

// Check compares the records that were found with those that were written, and says how they differ.
func (s Set) Check(written Set) error {
	switch {
	case s.Count != written.Count:
		return fmt.Errorf("it holds %d records, but %d were written", s.Count, written.Count)
	case s.Digest != written.Digest:
		return fmt.Errorf("its %d records are not those that were written last", s.Count)
	}
	return nil
}
