package mb2

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxFlows limits the ROHC requests of a bearer, and the flows of each.
	maxFlows = 256
	// unlimited is for lists in answers and notifications, which the length of a
	// message bounds.
	unlimited = math.MaxInt32

	featureListID = 1
	day           = 24 * time.Hour
)

// list builds the AVPs of a message or a group, and remembers what cannot be encoded.
type list struct {
	avps []diameter.AVP
	err  error
}

func (l *list) add(a diameter.AVP) { l.avps = append(l.avps, a) }

func (l *list) group(def *diameter.Def, fill func(*list)) {
	var members list
	fill(&members)
	l.add(def.Group(members.avps...))
	l.err = errors.Join(l.err, members.err)
}

func (l *list) refuse(text string) { l.err = errors.Join(l.err, errors.New("mb2: "+text)) }

func (l *list) marshal() ([]byte, error) { return diameter.Append(nil, l.avps...), l.err }

// number adds a value unless it is 0.
func (l *list) number(def *diameter.Def, v uint32) {
	if v != 0 {
		l.add(def.Uint32(v))
	}
}

// pointed adds a value unless it is nil.
func (l *list) pointed(def *diameter.Def, v *uint32) {
	if v != nil {
		l.add(def.Uint32(*v))
	}
}

func pointTo(v diameter.Value) *uint32 {
	if !v.IsSet() {
		return nil
	}
	return new(v.Uint32())
}

// orSuccess reads a result, which need not be sent if it is a success.
func orSuccess(v diameter.Value) uint32 {
	if !v.IsSet() {
		return 1
	}
	return v.Uint32()
}

func (l *list) features(f Features) {
	l.add(avpFeatures.Group(diameter.VendorID.Uint32(diameter.Vendor3GPP), avpFeatureListID.Uint32(featureListID), avpFeatureList.Uint32(uint32(f))))
}

func readFeatures(g diameter.Group) (features *Features) {
	for _, v := range g.All(avpFeatures, 32) {
		set := v.Group()
		vendor := set.Need(diameter.VendorID).Uint32()
		id := set.Need(avpFeatureListID).Uint32()
		bits := set.Need(avpFeatureList).Uint32()
		if vendor == diameter.Vendor3GPP && id == featureListID {
			features = new(Features(bits))
		}
	}
	return features
}

// tmgis refuses a zero TMGI. Left out, it could turn a list into "all".
func (l *list) tmgis(tmgis ...tmgimap.TMGI) {
	for _, t := range tmgis {
		if !t.IsValid() {
			l.refuse("a TMGI is not set")
		}
		l.add(mbms.TMGIOf(t))
	}
}

// bearerID adds as much of a bearer's identity as there is.
func (l *list) bearerID(t tmgimap.TMGI, flow *uint16) {
	if t.IsValid() {
		l.tmgis(t)
	}
	if flow != nil {
		l.flow(*flow)
	}
}

func (l *list) flow(flow uint16) { l.add(mbms.FlowOf(flow)) }

func readTMGI(v diameter.Value) tmgimap.TMGI {
	b := v.Bytes(6)
	if b == nil {
		return tmgimap.TMGI{}
	}
	t, err := tmgimap.FromBytes(b)
	if err != nil {
		v.Refuse(diameter.InvalidAVPValue, "holds no valid MCC and MNC")
	}
	return t
}

func readTMGIs(g diameter.Group, limit int) (tmgis []tmgimap.TMGI) {
	for _, v := range g.All(mbms.TMGI, limit) {
		tmgis = append(tmgis, readTMGI(v))
	}
	return tmgis
}

func readFlow(v diameter.Value) *uint16 {
	b := v.Bytes(2)
	if b != nil {
		return new(binary.BigEndian.Uint16(b))
	}
	return nil
}

func (l *list) lifetime(d time.Duration) {
	if d != 0 {
		l.add(mbms.DurationOf(d))
	}
}

func readLifetime(v diameter.Value) time.Duration {
	b := v.Bytes(3)
	if b == nil {
		return 0
	}
	packed := time.Duration(b[0])<<16 | time.Duration(b[1])<<8 | time.Duration(b[2])
	return min(packed>>7*time.Second+packed&0x7F*day, mbms.MaxDuration)
}

func (l *list) serviceArea(sais []uint16) {
	if len(sais) > mbms.MaxSAIs {
		l.refuse(fmt.Sprintf("a service area holds at most %d SAIs", mbms.MaxSAIs))
	} else if len(sais) > 0 {
		l.add(mbms.ServiceAreaOf(sais))
	}
}

func readServiceArea(v diameter.Value) (sais []uint16) {
	b := []byte(v.Text())
	if len(b) == 0 || len(b) != 1+2*(int(b[0])+1) {
		v.Refuse(diameter.InvalidAVPValue, "does not hold as many SAIs as its first octet says")
		return nil
	}
	for b = b[1:]; len(b) > 0; b = b[2:] {
		sais = append(sais, binary.BigEndian.Uint16(b))
	}
	return sais
}

func (l *list) cellList(cells []Cell) {
	if len(cells) > mbms.MaxCells {
		l.refuse(fmt.Sprintf("a cell list holds at most %d cells", mbms.MaxCells))
	} else if len(cells) > 0 {
		for _, cell := range cells {
			if !cell.PLMN.IsValid() || cell.ID >= 1<<28 {
				l.refuse("a cell needs a PLMN, and an ID of 28 bits")
				return
			}
		}
		l.add(mbms.CellListOf(cells))
	}
}

func readCellList(v diameter.Value) (cells []Cell) {
	b := []byte(v.Text())
	if len(b) < 2 || len(b) > 2+7*mbms.MaxCells || len(b) != 2+7*(int(binary.BigEndian.Uint16(b))+1) {
		v.Refuse(diameter.InvalidAVPValue, "does not hold as many cells as it says, from 1 to 4096")
		return nil
	}
	for b = b[2:]; len(b) > 0; b = b[7:] {
		plmn, err := tmgimap.PLMNFromBytes(b[:3])
		if err != nil {
			v.Refuse(diameter.InvalidAVPValue, "holds a cell with no valid MCC and MNC")
			return nil
		}
		cells = append(cells, Cell{plmn, binary.BigEndian.Uint32(b[3:]) & (1<<28 - 1)})
	}
	return cells
}

func (l *list) flows(flows []string) {
	for _, flow := range flows {
		l.add(avpFlowDescription.Text(flow))
	}
}

func readFlows(g diameter.Group) (flows []string) {
	for _, v := range g.All(avpFlowDescription, maxFlows) {
		flows = append(flows, v.Text())
	}
	return flows
}

func (l *list) protocols(results []ProtocolResult) {
	for _, r := range results {
		l.group(avpProtocolResult, func(l *list) {
			l.flows(r.Flows)
			l.number(avpROHCResult, uint32(r.ROHC))
			l.number(avpFECResult, uint32(r.FEC))
		})
	}
}

func readProtocols(g diameter.Group) (results []ProtocolResult) {
	for _, v := range g.All(avpProtocolResult, unlimited) {
		r := v.Group()
		results = append(results, ProtocolResult{readFlows(r), ROHCResult(r.Get(avpROHCResult).Uint32()), FECResult(r.Get(avpFECResult).Uint32())})
	}
	return results
}
