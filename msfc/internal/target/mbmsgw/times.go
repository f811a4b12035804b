package mbmsgw

import (
	"encoding/binary"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// MBMS-Time-To-Data-Transfer can say from minTimeToData to maxTimeToData.
	minTimeToData = time.Second
	maxTimeToData = 256 * time.Second
	// ntpOffset is the seconds from 1900 to 1970.
	ntpOffset = 2208988800
)

// ntpTime is 32 bits of seconds since 1900, and 32 bits of a fraction (TS 29.061 clause 20.5a.7).
type ntpTime uint64

func ntpTimeOf(t time.Time) ntpTime {
	seconds := uint64(t.Unix() + ntpOffset)
	fraction := uint64(t.Nanosecond()) << 32 / uint64(time.Second)
	return ntpTime(seconds<<32 | fraction)
}

// avp returns an encoded Unsigned64.
func (t ntpTime) avp(def *diameter.Def) []byte {
	return diameter.Append(nil, def.Bytes(binary.BigEndian.AppendUint64(nil, uint64(t))))
}

// changeTime returns when all eNBs are to apply a request that is sent now. That leaves the request
// time to reach them, and lets the packets that have their SYNC time stamp already go on the air
// first. It is the beginning of a synchronisation sequence.
func (s *settings) changeTime(now time.Time) ntpTime {
	framing := s.Exit.SYNC
	earliest := now.Add(max(minTimeToData, framing.Sequence+framing.Delay))
	if framing.IsZero() {
		return ntpTimeOf(earliest)
	}
	sinceReference := time.Duration(earliest.UnixNano()) - framing.Reference
	sequenceBegins := (sinceReference + framing.Sequence - 1).Truncate(framing.Sequence)
	return ntpTimeOf(earliest.Add(sequenceBegins - sinceReference))
}

// transferStart returns the MBMS-Data-Transfer-Start of a start or an update that is sent now.
func (s *settings) transferStart(b model.Bearer, now time.Time) ntpTime {
	if b.Start.After(now) {
		return ntpTimeOf(b.Start)
	}
	return s.changeTime(now)
}

// timeToDataAVP returns the encoded MBMS-Time-To-Data-Transfer, whose 0 means one second.
func timeToDataAVP(wait time.Duration) []byte {
	seconds := min(max(wait, minTimeToData), maxTimeToData) / time.Second
	return diameter.Append(nil, avpTimeToData.Bytes([]byte{byte(seconds - 1)}))
}
