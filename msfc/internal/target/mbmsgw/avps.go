package mbmsgw

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// lowestPriority is for a bearer whose AS gave none, since an MME must be given one.
const lowestPriority = 15

var errOnlyCells = fmt.Errorf("%w: the request has only cells, and no row of areas gives their SAIs. "+
	"Add such rows, with the cells as ecgis", model.ErrUnknownArea)

// bearerAVPs returns the AVPs that every request about a bearer has.
func bearerAVPs(id model.ID) []byte {
	return diameter.Append(nil, mbms.TMGIOf(id.TMGI), mbms.FlowOf(id.Flow))
}

// sessionAVPs returns the AVPs of the session that a leg calls for, except for its times. The record
// says what the session may use.
func (s *settings) sessionAVPs(b model.Bearer, leg model.Leg, r record) ([]byte, error) {
	where, err := s.areaOf(b, leg)
	switch {
	case err != nil && r.trustsCellList() && len(where.Cells) > 0:
		// The cells narrow the service area (TS 29.061 clause 20.5a.12).
		where.SAIs = []uint16{area.Everywhere}
	case err != nil:
		return nil, withCellListAdvice(err, r)
	case !r.mayUse(featureCellList):
		where.Cells = nil
	}

	avps := []diameter.AVP{avpAccess.Uint32(accessEUTRAN), mbms.ServiceAreaOf(where.SAIs), qosOf(b, leg).AVP()}
	for _, mme := range s.MMEs {
		def := avpMME6
		if mme.Is4() {
			def = avpMME
		}
		avps = append(avps, def.Bytes(mme.AsSlice()))
	}
	if len(where.Cells) > 0 {
		cells := make([]mbms.Cell, len(where.Cells))
		for i, cell := range where.Cells {
			cells[i] = mbms.Cell(cell)
		}
		avps = append(avps, mbms.CellListOf(cells))
	}
	return diameter.Append(fixedAVPs(b, leg), avps...), nil
}

// areaOf returns where a leg is broadcast. It fails if MBMS-Service-Area, which is required and holds
// few SAIs, could say that only with SAI 0, which is the whole PLMN (TS 23.003 clause 15.3).
func (s *settings) areaOf(b model.Bearer, leg model.Leg) (area.Area, error) {
	where := s.areas.Part(b.Area, leg.Share)
	// No SAI may be listed twice (TS 29.061 clause 17.7.6).
	where.SAIs = slices.Compact(slices.Sorted(slices.Values(where.SAIs)))
	switch {
	case len(where.SAIs) == 0:
		return where, errOnlyCells
	case len(where.SAIs) <= mbms.MaxSAIs:
		return where, nil
	case slices.Contains(b.Area.SAIs, area.Everywhere):
		where.SAIs = []uint16{area.Everywhere}
		return where, nil
	}
	return where, fmt.Errorf("%w: the cells lie in %d SAIs, and a session can have %d",
		model.ErrUnknownArea, len(where.SAIs), mbms.MaxSAIs)
}

// withCellListAdvice says whether a cell list can make up for an error of [settings.areaOf].
func withCellListAdvice(areaErr error, r record) error {
	if r.Features == nil {
		return fmt.Errorf("%w. If the MBMS-GW takes cell lists, it is enough to give the target sais: [0]", areaErr)
	}
	return fmt.Errorf("%w. The MBMS-GW takes no cell lists", areaErr)
}

// fixedAVPs returns the AVPs that an update must repeat as the start gave them (TS 29.061 clause 20.4.1).
func fixedAVPs(b model.Bearer, leg model.Leg) []byte {
	// A bearer lasts for as long as its TMGI is refreshed, and no update is sure to extend a duration.
	avps := []diameter.AVP{mbms.AlwaysOn()}
	if b.Local != nil {
		avps = append(avps, mbms.LocalM1(b.Local.M1).AVP())
	} else {
		avps = append(avps, avpDataMode.Uint32(dataModeUnicast), avpPortIndicator.Uint32(portRequired))
	}
	if leg.ROHC {
		avps = append(avps, avpCompressed.Uint32(1))
	}
	return diameter.Append(bearerAVPs(b.ID), avps...)
}

// fixedDigest stands for all that an update cannot change, which includes the QoS but for its ARP
// (TS 29.061 clause 20.3.2).
func fixedDigest(b model.Bearer, leg model.Leg) string {
	qos := qosOf(b, leg)
	withoutARP := mbms.QoS{QCI: qos.QCI, GuaranteedBitrate: qos.GuaranteedBitrate, MaxBitrate: qos.MaxBitrate}
	return digest(diameter.Append(fixedAVPs(b, leg), withoutARP.AVP()))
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

// digest stands for a session's AVPs, which may be too large to store.
func digest(avps []byte) string {
	sum := sha256.Sum256(avps)
	return base64.RawURLEncoding.EncodeToString(sum[:9])
}
