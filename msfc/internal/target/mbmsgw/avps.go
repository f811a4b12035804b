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
	// lowestPriority is for a bearer whose AS gave none, since an MME must be given one.
	lowestPriority = 15
	// maxTimeToData is the most that MBMS-Time-To-Data-Transfer can say.
	maxTimeToData = 256 * time.Second
	// ntpOffset is the seconds from 1900 to 1970.
	ntpOffset = 2208988800
)

// bearerAVPs returns the AVPs that every request about a bearer has.
func bearerAVPs(id model.ID) []byte {
	return diameter.Append(nil, mbms.TMGIOf(id.TMGI), mbms.FlowOf(id.Flow))
}

// sessionAVPs returns the AVPs of the session that a leg calls for, except for its times.
func (s *settings) sessionAVPs(b model.Bearer, leg model.Leg) []byte {
	where := s.areas.Part(b.Area, leg.Share)
	// MBMS-Service-Area is required, and holds few SAIs. In place of none or too many it says
	// "everywhere", which a cell list narrows, and the list of MMEs bounds.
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
	avps = append(avps, avpDataMode.Uint32(dataModeUnicast), avpPortIndicator.Uint32(portRequired))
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
	encoded := diameter.Append(bearerAVPs(b.ID), avps...)
	return slices.Clip(encoded)
}

func qosOf(b model.Bearer, leg model.Leg) mbms.QoS {
	asked := b.QoS
	guaranteed := cmp.Or(asked.Guaranteed, asked.Maximum)
	maximum := cmp.Or(asked.Maximum, asked.Guaranteed)
	if leg.FEC {
		guaranteed = b.Processing.FEC.Rate(guaranteed)
		maximum = b.Processing.FEC.Rate(maximum)
	}
	return mbms.QoS{
		QCI:               asked.QCI,
		GuaranteedBitrate: guaranteed,
		MaxBitrate:        maximum,
		Priority:          cmp.Or(asked.ARP.Level, lowestPriority),
		MayPreempt:        asked.ARP.MayPreempt,
		Protected:         asked.ARP.Protected,
	}
}

// appendTimes adds the AVPs that say when the media starts, and how long the session has left.
func appendTimes(avps []byte, b model.Bearer, now time.Time) []byte {
	timeToData := time.Second
	untilStart := b.Start.Sub(now)
	if b.State == model.Scheduled && untilStart > 0 {
		timeToData = min(max(untilStart, time.Second), maxTimeToData)
		ntpTime := uint64(b.Start.Unix()+ntpOffset) << 32
		avps = diameter.Append(avps, avpDataStart.Bytes(binary.BigEndian.AppendUint64(nil, ntpTime)))
	}
	timeToDataOctet := byte(timeToData/time.Second - 1) // 0 means one second.

	// The duration is rounded up, so that the gateway does not end the session before we do.
	left := (b.Expires.Sub(now) + time.Second - 1).Truncate(time.Second)
	return diameter.Append(avps, avpTimeToData.Bytes([]byte{timeToDataOctet}), mbms.DurationOf(left))
}

// digest stands for a session's AVPs, which may be too large to store.
func digest(avps []byte) string {
	sum := sha256.Sum256(avps)
	return base64.RawURLEncoding.EncodeToString(sum[:9])
}
