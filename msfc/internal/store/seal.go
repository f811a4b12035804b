package store

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/internal/checksum"
)

// The settings that format 2 adds. A state has both or neither, so that no single flipped bit makes it
// look like format 1. sealKey is a prefix of the other, so one deletion by prefix removes both.
const (
	sealKey       = "seal"
	sealFormatKey = "seal-format"
)

// A record's checksum is its last JSON member, which a release of format 1 ignores.
const (
	checksumPrefix = `,"crc":"`
	checksumSuffix = `"}`
	checksumSize   = len(checksumPrefix) + checksum.TextLength + len(checksumSuffix)
)

// errDamaged is wrapped by the error for a state that is not as it was written.
var errDamaged = boltfile.ErrDamaged

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errDamaged, fmt.Sprintf(format, args...))
}

// storedChecksum returns the checksum that a record carries, if it has one.
func (w write) storedChecksum() (sum checksum.Sum, ok bool) {
	if w.bucket == metaBucket || len(w.value) < checksumSize {
		return 0, false
	}
	tail := w.value[len(w.value)-checksumSize:]
	text, hasPrefix := bytes.CutPrefix(tail, []byte(checksumPrefix))
	text, hasSuffix := bytes.CutSuffix(text, []byte(checksumSuffix))
	if !hasPrefix || !hasSuffix {
		return 0, false
	}
	sum, err := checksum.ParseSum(string(text))
	return sum, err == nil
}

// sum is what a record adds to the digest: the checksum that it carries, or else the checksum of all of it.
func (w write) sum() checksum.Sum {
	if sum, ok := w.storedChecksum(); ok {
		return sum
	}
	return checksum.Of(w.bucket, w.key, w.value)
}

// withChecksum returns a record with its checksum added. Settings are not JSON, and so get none: only the
// digest covers them.
func (w write) withChecksum() write {
	_, hasChecksum := w.storedChecksum()
	if hasChecksum || w.bucket == metaBucket {
		return w
	}
	members, isObject := bytes.CutSuffix(w.value, []byte("}"))
	hasMembers := bytes.Contains(members, []byte(":"))
	if !isObject || !hasMembers {
		return w
	}
	sum := checksum.Of(w.bucket, w.key, members)
	w.value = slices.Concat(members, []byte(checksumPrefix), []byte(sum.String()), []byte(checksumSuffix))
	return w
}

// verifyChecksum accepts a record that carries no checksum, since the digest covers that.
func (w write) verifyChecksum() error {
	stored, ok := w.storedChecksum()
	if !ok {
		return nil
	}
	members := w.value[:len(w.value)-checksumSize]
	if stored != checksum.Of(w.bucket, w.key, members) {
		return damaged("record %q does not match its checksum", w.path())
	}
	return nil
}

// seal is the record that says which other records there were after one transaction. So a record that is
// missing, surplus or out of date is noticed, though each one matches its own checksum.
type seal struct {
	// transaction is bbolt's number for that transaction, and 0 in etcd.
	transaction uint64
	digest      checksum.Set
}

func (s seal) record() write {
	text := fmt.Sprintf("%d %s ", s.transaction, s.digest)
	sum := checksum.Of(metaBucket, []byte(sealKey), []byte(text))
	return textSetting(sealKey, text+sum.String())
}

func parseSeal(text string) (seal, error) {
	transactionText, rest, _ := strings.Cut(text, " ")
	digestText, _, _ := strings.Cut(rest, " ")
	transaction, transactionErr := strconv.ParseUint(transactionText, 10, 64)
	digest, digestErr := checksum.ParseSet(digestText)

	// To write the seal again also computes its own checksum.
	parsed := seal{transaction: transaction, digest: digest}
	if transactionErr != nil || digestErr != nil || string(parsed.record().value) != text {
		return seal{}, damaged("record %q does not match its checksum", metaBucket+"/"+sealKey)
	}
	return parsed, nil
}

// termMark is the sign that format 2 writes before the term. A release of format 1 can read such a number,
// but writes it without the sign whenever it takes over, restores or migrates. So a bare term shows that
// the seal is out of date. No single flipped bit turns the sign into a digit.
const termMark = "+"

// sealSettings go into a state when it is first sealed, and with each new term.
func sealSettings(term uint64) []write {
	return []write{
		setting(sealFormatKey, sealFormat),
		textSetting(termKey, termMark+strconv.FormatUint(term, 10)),
	}
}

// checkSeal compares the records with their seal. It reports false, and no error, if there is
// nothing to compare them with, since a release of format 1 wrote last.
func (records image) checkSeal(transaction uint64) (sealed bool, err error) {
	settings := records.settings()
	text, hasSeal := settings[sealKey]
	_, hasFormat := settings[sealFormatKey]
	if hasSeal != hasFormat {
		return false, damaged("it has only one of the records %s/%s and %s/%s",
			metaBucket, sealKey, metaBucket, sealFormatKey)
	}
	if !hasSeal {
		return false, nil
	}
	s, err := parseSeal(text)
	if err != nil {
		return false, err
	}

	term := settings[termKey]
	termIsBare := term != "" && term[0] >= '0' && term[0] <= '9'
	if termIsBare || s.transaction != transaction {
		return false, nil
	}
	if err := records.digest().Check(s.digest); err != nil {
		return false, damaged("%v", err)
	}
	return true, nil
}

// digest returns the digest that the seal of these records would hold.
func (records image) digest() checksum.Set {
	var digest checksum.Set
	for _, w := range records {
		if !w.isSetting(sealKey) {
			digest.Add(w.sum())
		}
	}
	return digest
}

// portable returns the records for a backup or another store: each with its checksum, and without the seal.
func (records image) portable() image {
	var portable image
	for _, w := range records {
		if !w.isSetting(sealKey) && !w.isSetting(sealFormatKey) {
			portable = append(portable, w.withChecksum())
		}
	}
	return portable
}
