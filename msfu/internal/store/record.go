package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
)

// formatVersion is the version of the terms file and of the journal.
const formatVersion = 1

var errDamaged = errors.New("damaged")

// record is what one line of a state file can hold.
type record interface{ entry | header | termsSlot }

// appendRecord adds one line: the CRC-32 of a value's JSON in hexadecimal, a space, and the JSON.
func appendRecord[T record](lines []byte, value T) []byte {
	text, _ := json.Marshal(value) // Every record can be marshalled.
	return fmt.Appendf(lines, "%08x %s\n", crc32.ChecksumIEEE(text), text)
}

func parseRecord[T record](line []byte) (T, error) {
	var value T
	sum, text, _ := bytes.Cut(bytes.TrimRight(line, "\r\n"), []byte(" "))
	if string(sum) != fmt.Sprintf("%08x", crc32.ChecksumIEEE(text)) {
		return value, errDamaged
	}
	err := json.Unmarshal(text, &value)
	return value, err
}

func checkVersion(found int) error {
	if found != formatVersion {
		return fmt.Errorf("it has format %d, and this msfu reads %d", found, formatVersion)
	}
	return nil
}
