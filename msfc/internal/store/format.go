package store

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// formatVersion is the oldest format whose readers understand the state. It rises with any
	// change that an older release would misread.
	formatVersion = 1
	// sealFormat is the format that is written. It adds checksums, which readers of format 1 pass over.
	sealFormat = 2
)

// The buckets. Records are JSON, and the values in meta are text.
const (
	meta    = "meta"
	leases  = "tmgis"
	bearers = "bearers"
	notices = "notices"
	peers   = "peers"
	nodes   = "nodes"
)

// Node is what a user plane has been given to do. Its JSON names are the stored format.
type Node struct {
	// Name is its PFCP address.
	Name string `json:"name"`
	// Seat is the [model.Bearer.Node] of the bearers that it carries, at the MB2-U address
	// Addr. A seat passes whole to a spare, which has neither until then.
	Seat string     `json:"seat,omitempty"`
	Addr netip.Addr `json:"address,omitzero"`
	// Advertise is what servers know Addr as, if it is behind NAT. It passes with Addr.
	Advertise netip.Addr `json:"advertise,omitzero"`
	// Ports are the first and the last in use at Addr, which a spare must have too.
	Ports [2]uint16 `json:"ports,omitzero"`
	// Floating means that the node can give Addr up.
	Floating bool `json:"floating,omitempty"`
	// Drained nodes get no new bearers.
	Drained bool `json:"drained,omitempty"`
}

// bearerRecord is a bearer with the stored form of its legs.
type bearerRecord struct {
	model.Bearer
	LegRecords []model.LegRecord `json:"legs,omitempty"`
}

func bearerRecords(all []model.Bearer) []bearerRecord {
	records := make([]bearerRecord, len(all))
	for i, b := range all {
		records[i].Bearer = b
		for _, leg := range b.Legs {
			records[i].LegRecords = append(records[i].LegRecords, leg.Record())
		}
	}
	return records
}

func getBearer(value []byte, all *[]model.Bearer) error {
	var record bearerRecord
	if err := json.Unmarshal(value, &record); err != nil {
		return err
	}
	for _, leg := range record.LegRecords {
		record.Legs = append(record.Legs, leg.Leg())
	}
	*all = append(*all, record.Bearer)
	return nil
}

// write puts a value, or deletes its key if it is nil.
type write struct {
	bucket     string
	key, value []byte
}

// image is a whole state, as writes from nothing.
type image []write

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

// contents is an image, understood.
type contents struct {
	identity
	records image
	skew    time.Duration
	rules   model.Change
	nodes   []Node
}

func setting(key string, value uint64) write {
	return write{meta, []byte(key), strconv.AppendUint(nil, value, 10)}
}

func skewSetting(skew time.Duration) write {
	return write{meta, []byte("skew"), strconv.AppendInt(nil, skew.Milliseconds(), 10)}
}

// fresh returns a state that holds nothing.
func fresh(now time.Time) image {
	records := image{setting("cursor", 0), setting("epoch", uint64(now.Unix())), setting("format", formatVersion), {meta, []byte("seed"), []byte(rand.Text())}}
	return append(records, sealSettings(0)...)
}

func tmgiKey(t tmgimap.TMGI) []byte {
	b := t.Bytes()
	return b[:]
}

func bearerKey(id model.ID) []byte    { return binary.BigEndian.AppendUint16(tmgiKey(id.TMGI), id.Flow) }
func noticeKey(n model.Notice) []byte { return binary.BigEndian.AppendUint64(nil, n.Serial) }

func encode(c model.Change, clock *clock) (writes []write, err error) {
	c.Leases = slices.Clone(c.Leases)
	for i := range c.Leases {
		c.Leases[i].Expires = clock.toStored(c.Leases[i].Expires)
	}
	err = errors.Join(
		put(&writes, leases, c.Leases, func(l model.Lease) []byte { return tmgiKey(l.TMGI) }),
		put(&writes, bearers, bearerRecords(c.Bearers), func(b bearerRecord) []byte { return bearerKey(b.ID) }),
		put(&writes, notices, c.Notices, noticeKey),
		put(&writes, peers, c.Peers, func(p model.Peer) []byte { return []byte(p.Owner) }),
	)
	if c.Cursor != 0 {
		writes = append(writes, setting("cursor", uint64(c.Cursor)))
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
		*writes = append(*writes, write{bucket, key(records[i]), value}.stamped())
	}
	return nil
}

func remove[T any](writes *[]write, bucket string, records []T, key func(T) []byte) {
	for _, record := range records {
		*writes = append(*writes, write{bucket, key(record), nil})
	}
}

// decode checks each record of a whole state.
func decode(records image) (*contents, error) {
	state := &contents{records: records}
	if err := state.readMeta(records); err != nil {
		return nil, err
	}
	for _, w := range records {
		if err := w.checkStamp(); err != nil {
			return nil, err
		}
	}
	for _, w := range records {
		var err error
		switch w.bucket {
		case meta:
		case leases:
			err = get(w.value, &state.rules.Leases)
		case bearers:
			err = getBearer(w.value, &state.rules.Bearers)
		case notices:
			err = get(w.value, &state.rules.Notices)
		case peers:
			err = get(w.value, &state.rules.Peers)
		case nodes:
			err = get(w.value, &state.nodes)
		default:
			err = errors.New("there is no such bucket")
		}
		if err != nil {
			return nil, damaged("record %q: %v", w.path(), err)
		}
	}
	return state, state.checkLeases()
}

func (records image) settings() map[string]string {
	settings := map[string]string{}
	for _, w := range records {
		if w.bucket == meta {
			settings[string(w.key)] = string(w.value)
		}
	}
	return settings
}

func (state *contents) readMeta(records image) error {
	settings := map[string]string{"term": "0", "skew": "0"}
	maps.Copy(settings, records.settings())
	var damage error
	number := func(key string, low, high int64) int64 {
		n, err := strconv.ParseInt(settings[key], 10, 64)
		if damage == nil && (err != nil || n < low || n > high) {
			damage = damaged("no %s", key)
		}
		return n
	}
	if _, found := settings["format"]; !found {
		return damaged("no format, so perhaps it is not a state of msfc")
	}
	format := number("format", 1, 1<<32)
	if damage == nil && format != formatVersion {
		return fmt.Errorf("has format %d, %w; run the release that wrote it, or restore a backup", format, errNewerFormat)
	}
	to := settings["moved"]
	if to != "" {
		return fmt.Errorf("%w to %q; configure state.etcd", errMoved, to)
	}
	state.seed = []byte(settings["seed"])
	if len(state.seed) == 0 {
		return damaged("no seed")
	}
	const centuries = 1 << 43 // In milliseconds, and within what a Duration holds.
	state.epoch, state.rules.Cursor = uint32(number("epoch", 0, 1<<32-1)), uint32(number("cursor", 0, tmgimap.MaxServiceID))
	state.term, state.skew = uint64(number("term", 0, 1<<62)), time.Duration(number("skew", -centuries, centuries))*time.Millisecond
	return damage
}

var (
	errMoved       = errors.New("the state has moved")
	errNewerFormat = errors.New("which this release cannot read")
)

func (state *contents) checkLeases() error {
	held := make(map[tmgimap.TMGI]bool, len(state.rules.Leases))
	for _, lease := range state.rules.Leases {
		held[lease.TMGI] = true
		if !lease.TMGI.IsValid() {
			return damaged("a record in tmgis names no TMGI")
		}
	}
	for _, b := range state.rules.Bearers {
		if !held[b.TMGI] {
			return damaged("it holds a bearer of TMGI %s, but not the TMGI", b.TMGI)
		}
	}
	return nil
}

func get[T any](value []byte, records *[]T) error {
	var record T
	err := json.Unmarshal(value, &record)
	*records = append(*records, record)
	return err
}
