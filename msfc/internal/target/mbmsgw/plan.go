package mbmsgw

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// lowestPriority is for a bearer whose AS gave none: an MME must be given one.
	lowestPriority = 15
	// longestNotice is the most that MBMS-Time-To-Data-Transfer can say.
	longestNotice = 256 * time.Second
	// ntpOffset is the seconds from 1900 to 1970.
	ntpOffset = 2208988800
)

// identify returns the AVPs that every request about a bearer has.
func identify(id model.ID) []byte {
	return diameter.Append(nil, mbms.TMGIOf(id.TMGI), mbms.FlowOf(id.Flow))
}

// plan returns the AVPs of the session that a leg calls for, but for its times.
func (s *settings) plan(b model.Bearer, leg model.Leg) []byte {
	where := s.areas.Part(b.Area, leg.Share)
	// The AVP is required, and short. A cell list narrows it, and the MMEs bound it.
	if len(where.SAIs) == 0 || len(where.SAIs) > mbms.MaxSAIs {
		where.SAIs = []uint16{area.Everywhere}
	}
	avps := []diameter.AVP{avpAccess.Uint32(accessEUTRAN), mbms.ServiceAreaOf(where.SAIs), qosOf(b, leg).AVP()}
	for _, mme := range s.MMEs {
		def := avpMME6
		if mme.Is4() {
			def = avpMME
		}
		avps = append(avps, def.Bytes(mme.AsSlice()))
	}
	avps = append(avps, avpDataMode.Uint32(unicast), avpPortIndicator.Uint32(portRequired))
	if leg.ROHC {
		avps = append(avps, avpCompressed.Uint32(1))
	}
	if len(where.Cells) > 0 {
		cells := make([]mbms.Cell, len(where.Cells))
		for i, cell := range where.Cells {
			cells[i] = mbms.Cell(cell)
		}
		avps = append(avps, mbms.CellListOf(cells))
	}
	return slices.Clip(diameter.Append(identify(b.ID), avps...))
}

func qosOf(b model.Bearer, leg model.Leg) mbms.QoS {
	q := b.QoS
	guaranteed := cmp.Or(q.Guaranteed, q.Maximum)
	maximum := cmp.Or(q.Maximum, q.Guaranteed)
	fec := b.Processing.FEC
	if leg.FEC {
		guaranteed, maximum = fec.Rate(guaranteed), fec.Rate(maximum)
	}
	return mbms.QoS{
		QCI: q.QCI, GuaranteedBitrate: guaranteed, MaxBitrate: maximum,
		Priority: cmp.Or(q.ARP.Level, lowestPriority), MayPreempt: q.ARP.MayPreempt, Protected: q.ARP.Protected,
	}
}

// withTimes adds to a plan when the media starts, and how long the session has left.
func withTimes(plan []byte, b model.Bearer, now time.Time) []byte {
	notice := time.Second
	wait := b.Start.Sub(now)
	if b.State == model.Scheduled && wait > 0 {
		notice = min(max(wait, time.Second), longestNotice)
		plan = diameter.Append(plan, avpDataStart.Bytes(binary.BigEndian.AppendUint64(nil, uint64(b.Start.Unix()+ntpOffset)<<32)))
	}
	// The duration is rounded up, so that the gateway does not end the session before we do.
	left := (b.Expires.Sub(now) + time.Second - 1).Truncate(time.Second)
	return diameter.Append(plan, avpTimeToData.Bytes([]byte{byte(notice/time.Second - 1)}), mbms.DurationOf(left))
}

// digest stands for a plan, which may be large.
func digest(plan []byte) string {
	sum := sha256.Sum256(plan)
	return base64.RawURLEncoding.EncodeToString(sum[:9])
}
