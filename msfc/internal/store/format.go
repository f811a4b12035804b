package store

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"net/netip"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// formatVersion is the oldest format whose readers understand the state. It rises with any
	// change that an older release would misread.
	formatVersion = 1
	// sealFormat is the format that is written. It adds checksums, which readers of format 1 ignore.
	sealFormat = 2
)

// The buckets. Records are JSON, and the values in meta are text.
const (
	metaBucket   = "meta"
	leaseBucket  = "tmgis"
	bearerBucket = "bearers"
	noticeBucket = "notices"
	peerBucket   = "peers"
	nodeBucket   = "nodes"
)

// The settings: the keys in the bucket meta. seal.go has two more.
const (
	formatKey = "format"
	epochKey  = "epoch"
	seedKey   = "seed"
	termKey   = "term"
	cursorKey = "cursor"
	skewKey   = "skew"
	// movedKey names the etcd to which the state of a file has been migrated.
	movedKey = "moved"
)

// Node is the stored role of a user plane. Its JSON names are the stored format.
type Node struct {
	// Name is its PFCP address.
	Name string `json:"name"`
	// UserPlaneID is the ID by which bearers name their user plane, in [model.Bearer.Node], and Addr is their
	// MB2-U address. Both pass to a spare when it takes over. A spare has neither until then.
	UserPlaneID string     `json:"seat,omitempty"`
	Addr        netip.Addr `json:"address,omitzero"`
	// Advertise is the address that application servers are given for Addr, if that is behind NAT.
	// It passes to a spare with Addr.
	Advertise netip.Addr `json:"advertise,omitzero"`
	// Addr6 is the IPv6 address that takes media beside Addr, if there is one. It passes to a spare with Addr.
	Addr6 netip.Addr `json:"address6,omitzero"`
	// Ports are the first and the last in use at Addr, which a spare must have too.
	Ports [2]uint16 `json:"ports,omitzero"`
	// Floating means that the node can give Addr up to another node.
	Floating bool `json:"floating,omitempty"`
	// Drained nodes get no new bearers.
	Drained bool `json:"drained,omitempty"`
}

// bearerRecord is a bearer with the stored form of its legs.
type bearerRecord struct {
	model.Bearer
	LegRecords []model.LegRecord `json:"legs,omitempty"`
}

func newBearerRecord(b model.Bearer) *bearerRecord {
	record := &bearerRecord{Bearer: b}
	for _, leg := range b.Legs {
		record.LegRecords = append(record.LegRecords, leg.Record())
	}
	return record
}

func skewSetting(skew time.Duration) write {
	return textSetting(skewKey, strconv.FormatInt(skew.Milliseconds(), 10))
}

// emptyState returns the records of a state that holds nothing.
func emptyState(now time.Time) image {
	records := image{
		setting(cursorKey, 0),
		setting(epochKey, uint64(now.Unix())),
		setting(formatKey, formatVersion),
		textSetting(seedKey, rand.Text()),
	}
	return append(records, sealSettings(0)...)
}

func tmgiKey(tmgi tmgimap.TMGI) []byte {
	octets := tmgi.Bytes()
	return octets[:]
}

func bearerKey(id model.ID) []byte { return binary.BigEndian.AppendUint16(tmgiKey(id.TMGI), id.Flow) }

func noticeKey(notice model.Notice) []byte { return binary.BigEndian.AppendUint64(nil, notice.Serial) }

// encode returns the writes of a change: first what it puts, and then what it deletes.
func encode(change model.Change, clock *clock) ([]write, error) {
	var e encoder
	for _, lease := range change.Leases {
		lease.Expires = clock.toStored(lease.Expires)
		e.put(leaseBucket, tmgiKey(lease.TMGI), &lease)
	}
	for _, b := range change.Bearers {
		e.put(bearerBucket, bearerKey(b.ID), newBearerRecord(b))
	}
	for _, notice := range change.Notices {
		e.put(noticeBucket, noticeKey(notice), &notice)
	}
	for _, peer := range change.Peers {
		e.put(peerBucket, []byte(peer.Owner), &peer)
	}
	if change.Cursor != 0 {
		e.writes = append(e.writes, setting(cursorKey, uint64(change.Cursor)))
	}

	for _, tmgi := range change.GoneLeases {
		e.delete(leaseBucket, tmgiKey(tmgi))
	}
	for _, id := range change.GoneBearers {
		e.delete(bearerBucket, bearerKey(id))
	}
	for _, notice := range change.GoneNotices {
		e.delete(noticeBucket, noticeKey(notice))
	}
	return e.writes, e.err
}

// encoder collects writes, and keeps the first error.
type encoder struct {
	writes []write
	err    error
}

// put adds the write of a record as JSON, with its checksum.
func (e *encoder) put(bucket string, key []byte, record any) {
	value, err := json.Marshal(record)
	if err != nil {
		e.err = cmp.Or(e.err, err)
		return
	}
	w := write{bucket: bucket, key: key, value: value}
	e.writes = append(e.writes, w.withChecksum())
}

func (e *encoder) delete(bucket string, key []byte) {
	e.writes = append(e.writes, write{bucket: bucket, key: key})
}
