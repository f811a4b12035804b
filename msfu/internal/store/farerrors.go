package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/checksum"
	"github.com/msf-gateway/msf/internal/safefile"
)

const (
	maxFarErrors = 1 << 16
	// maxFarErrorsLength allows for that many errors with the longest IPv6 addresses.
	maxFarErrorsLength = maxFarErrors * 256
)

// FarErrors is the file "far-errors". It holds a checksum, and then the ICMP errors behind the findings about
// far ends, as JSON. It exists only while there are any. It is not safe for concurrent use.
type FarErrors struct {
	stateFile
	saved []dataplane.FarError
}

type farErrorRecord struct {
	To     netip.AddrPort `json:"to"`
	Source netip.Addr     `json:"source,omitzero"`
	From   netip.Addr     `json:"from"`
	Type   uint8          `json:"type"`
	Code   uint8          `json:"code"`
}

// OpenFarErrors returns the file in dir. One that cannot be read is set aside.
func OpenFarErrors(dir string, log *slog.Logger) *FarErrors {
	f := &FarErrors{stateFile: stateFile{path: filepath.Join(dir, farErrorsName), log: log}}
	_ = safefile.RemoveDrafts(f.path) // A draft that stays only takes up room.
	f.noteRead(f.read())
	return f
}

// Saved returns what the file holds.
func (f *FarErrors) Saved() []dataplane.FarError { return f.saved }

func (f *FarErrors) read() error {
	file, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFarErrorsLength))
	if err != nil {
		return err
	}

	sum, body, _ := bytes.Cut(text, []byte("\n"))
	if string(sum) != checksum.Of(farErrorsName, nil, body).String() {
		return errDamaged
	}
	var records []farErrorRecord
	if err := json.Unmarshal(body, &records); err != nil {
		return err
	}
	for _, record := range records {
		f.saved = append(f.saved, dataplane.FarError(record))
	}
	return nil
}

// Save makes the file hold these errors, if it does not already.
func (f *FarErrors) Save(standing []dataplane.FarError) {
	standing = standing[:min(len(standing), maxFarErrors)]
	if slices.Equal(standing, f.saved) && !f.IsFailing() {
		return
	}
	f.saved = standing
	f.noteWrite(f.write())
}

func (f *FarErrors) write() error {
	if err := f.setAsideIfRefused(); err != nil {
		return err
	}
	if len(f.saved) == 0 {
		err := os.Remove(f.path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}

	records := make([]farErrorRecord, len(f.saved))
	for i, each := range f.saved {
		records[i] = farErrorRecord(each)
	}
	body, err := json.Marshal(records)
	if err != nil {
		return err
	}
	return safefile.Write(f.path, func(draft *os.File) error {
		_, err := fmt.Fprintf(draft, "%s\n%s", checksum.Of(farErrorsName, nil, body), body)
		return err
	})
}
