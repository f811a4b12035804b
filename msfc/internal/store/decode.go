package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

var (
	errMoved       = errors.New("the state has moved")
	errNewerFormat = errors.New("which this release cannot read")
)

// identity is what stays the same while a process leads.
type identity struct {
	epoch uint32
	seed  []byte
	term  uint64
	// isNew means that the file held no state until it was opened.
	isNew bool
	// hadOutage is for [Store.HadOutage].
	hadOutage bool
	// sealed means that the records were found to match their seal.
	sealed bool
}

// decodedState is a whole state, both as its records and as the values that they hold.
type decodedState struct {
	identity
	records image
	// skew is how far the clock of the stored expiries is ahead of the wall clock.
	skew time.Duration
	// change holds the leases, bearers, notices and peers, and the cursor.
	change model.Change
	nodes  []Node
	// corrections are writes that must be stored with the next seal.
	corrections []write
}

// decode reads and checks each record of a whole state.
func decode(records image) (*decodedState, error) {
	state := &decodedState{records: records}
	if err := state.readSettings(records); err != nil {
		return nil, err
	}
	for _, w := range records {
		if err := w.verifyChecksum(); err != nil {
			return nil, err
		}
	}
	for _, w := range records {
		if err := state.readRecord(w); err != nil {
			return nil, damaged("record %q: %v", w.path(), err)
		}
	}
	return state, state.checkLeases()
}

func (state *decodedState) readRecord(w write) error {
	switch w.bucket {
	case metaBucket:
		return nil
	case leaseBucket:
		return appendDecoded(&state.change.Leases, w.value)
	case bearerBucket:
		return appendDecodedBearer(&state.change.Bearers, w.value)
	case noticeBucket:
		return appendDecoded(&state.change.Notices, w.value)
	case peerBucket:
		return appendDecoded(&state.change.Peers, w.value)
	case nodeBucket:
		return appendDecoded(&state.nodes, w.value)
	}
	return errors.New("there is no such bucket")
}

func appendDecoded[T any](list *[]T, value []byte) error {
	var record T
	if err := json.Unmarshal(value, &record); err != nil {
		return err
	}
	*list = append(*list, record)
	return nil
}

func appendDecodedBearer(list *[]model.Bearer, value []byte) error {
	var record bearerRecord
	if err := json.Unmarshal(value, &record); err != nil {
		return err
	}
	for _, leg := range record.LegRecords {
		record.Legs = append(record.Legs, leg.Leg())
	}
	*list = append(*list, record.Bearer)
	return nil
}

// readSettings reads and checks the bucket meta.
func (state *decodedState) readSettings(records image) error {
	settings := map[string]string{termKey: "0", skewKey: "0"}
	maps.Copy(settings, records.settings())
	if _, found := settings[formatKey]; !found {
		return damaged("no format, so perhaps it is not a state of msfc")
	}

	numbers := numberParser{settings: settings}
	format := numbers.parse(formatKey, 1, 1<<32)
	if numbers.err == nil && format != formatVersion {
		return fmt.Errorf("has format %d, %w; run the release that wrote it, or restore a backup",
			format, errNewerFormat)
	}
	movedTo := settings[movedKey]
	if movedTo != "" {
		return fmt.Errorf("%w to %q; configure state.etcd", errMoved, movedTo)
	}
	state.seed = []byte(settings[seedKey])
	if len(state.seed) == 0 {
		return damaged("no seed")
	}

	const maxSkew = 1 << 43 // In milliseconds. It is centuries, and within what a Duration holds.
	state.epoch = uint32(numbers.parse(epochKey, 0, math.MaxUint32))
	state.change.Cursor = uint32(numbers.parse(cursorKey, 0, tmgimap.MaxServiceID))
	state.term = uint64(numbers.parse(termKey, 0, 1<<62))
	state.skew = time.Duration(numbers.parse(skewKey, -maxSkew, maxSkew)) * time.Millisecond
	return numbers.err
}

// numberParser reads numeric settings, and keeps the first error.
type numberParser struct {
	settings map[string]string
	err      error
}

func (p *numberParser) parse(key string, lowest, highest int64) int64 {
	number, err := strconv.ParseInt(p.settings[key], 10, 64)
	valid := err == nil && lowest <= number && number <= highest
	if !valid && p.err == nil {
		p.err = damaged("no %s", key)
	}
	return number
}

// checkLeases checks that each lease names a TMGI, and that each bearer has a lease.
func (state *decodedState) checkLeases() error {
	held := make(map[tmgimap.TMGI]bool, len(state.change.Leases))
	for _, lease := range state.change.Leases {
		if !lease.TMGI.IsValid() {
			return damaged("a record in tmgis names no TMGI")
		}
		held[lease.TMGI] = true
	}
	for _, b := range state.change.Bearers {
		if !held[b.TMGI] {
			return damaged("it holds a bearer of TMGI %s, but not the TMGI", b.TMGI)
		}
	}
	return nil
}
