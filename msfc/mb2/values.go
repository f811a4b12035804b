package mb2

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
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

	// cellSize is the octets of a cell in MBMS-Cell-List, and cellIDBits the length of its identifier.
	cellSize   = 7
	cellIDBits = 28

	day = 24 * time.Hour
)

// encoder builds the AVPs of a message or a group, and remembers what cannot be encoded.
type encoder struct {
	avps []diameter.AVP
	err  error
}

func (e *encoder) add(a diameter.AVP) { e.avps = append(e.avps, a) }

func (e *encoder) group(def *diameter.Def, fill func(*encoder)) {
	var members encoder
	fill(&members)
	e.add(def.Group(members.avps...))
	e.err = errors.Join(e.err, members.err)
}

func (e *encoder) fail(text string) { e.err = errors.Join(e.err, errors.New("mb2: "+text)) }

func (e *encoder) marshal() ([]byte, error) { return diameter.Append(nil, e.avps...), e.err }

// unlessZero adds a value unless it is 0.
func (e *encoder) unlessZero(def *diameter.Def, v uint32) {
	if v != 0 {
		e.add(def.Uint32(v))
	}
}

// unlessNil adds a value unless it is nil.
func (e *encoder) unlessNil(def *diameter.Def, v *uint32) {
	if v != nil {
		e.add(def.Uint32(*v))
	}
}

// The read functions do not return an error. The group that their value came from keeps the first one.

// assignIfValid leaves a message as it was, unless all of the new one could be read.
func assignIfValid[M Request | Answer | Notification | NotificationAnswer](m *M, decoded M, g diameter.Group) error {
	if err := g.Err(); err != nil {
		return err
	}
	*m = decoded
	return nil
}

// readBool reads an AVP whose values are 0 and 1. An absent one is false.
func readBool(v diameter.Value) bool { return v.Between(0, 1) == 1 }

// readOptional returns nil for an absent AVP.
func readOptional(v diameter.Value) *uint32 {
	if !v.IsSet() {
		return nil
	}
	return new(v.Uint32())
}

// readResult reads a result, which need not be sent if it is a success.
func readResult(v diameter.Value) uint32 {
	if !v.IsSet() {
		return 1 // The first bit of every result is success.
	}
	return v.Uint32()
}

func (e *encoder) features(f Features) { e.add(mbms.FeaturesOf(uint32(f))) }

func readFeatures(g diameter.Group) *Features {
	bits, found := mbms.ReadFeatures(g)
	if !found {
		return nil
	}
	return new(Features(bits))
}

// tmgis refuses a zero TMGI. Left out, it could turn a list into "all".
func (e *encoder) tmgis(tmgis ...tmgimap.TMGI) {
	for _, t := range tmgis {
		if !t.IsValid() {
			e.fail("a TMGI is not set")
		}
		e.add(mbms.TMGIOf(t))
	}
}

// bearerID adds as much of a bearer's identity as there is.
func (e *encoder) bearerID(t tmgimap.TMGI, flow *uint16) {
	if t.IsValid() {
		e.tmgis(t)
	}
	if flow != nil {
		e.flow(*flow)
	}
}

func (e *encoder) flow(flow uint16) { e.add(mbms.FlowOf(flow)) }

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

func (e *encoder) lifetime(d time.Duration) {
	if d != 0 {
		e.add(mbms.DurationOf(d))
	}
}

func readLifetime(v diameter.Value) time.Duration {
	b := v.Bytes(3)
	if b == nil {
		return 0
	}
	packed := time.Duration(b[0])<<16 | time.Duration(b[1])<<8 | time.Duration(b[2])
	seconds := packed >> 7
	days := packed & 0x7F
	return min(seconds*time.Second+days*day, mbms.MaxDuration)
}

func (e *encoder) serviceArea(sais []uint16) {
	if len(sais) > mbms.MaxSAIs {
		e.fail(fmt.Sprintf("a service area holds at most %d SAIs", mbms.MaxSAIs))
	} else if len(sais) > 0 {
		e.add(mbms.ServiceAreaOf(sais))
	}
}

func readServiceArea(v diameter.Value) (sais []uint16) {
	b := []byte(v.Text())
	// The first octet is the number of SAIs, less one.
	if len(b) == 0 || len(b) != 1+2*(int(b[0])+1) {
		v.Refuse(diameter.InvalidAVPValue, "does not hold as many SAIs as its first octet says")
		return nil
	}
	for sai := range slices.Chunk(b[1:], 2) {
		sais = append(sais, binary.BigEndian.Uint16(sai))
	}
	return sais
}

func (e *encoder) cellList(cells []Cell) {
	isInvalid := func(cell Cell) bool { return !cell.PLMN.IsValid() || cell.ID >= 1<<cellIDBits }
	switch {
	case len(cells) > mbms.MaxCells:
		e.fail(fmt.Sprintf("a cell list holds at most %d cells", mbms.MaxCells))
	case slices.ContainsFunc(cells, isInvalid):
		e.fail("a cell needs a PLMN, and an ID of 28 bits")
	case len(cells) > 0:
		e.add(mbms.CellListOf(cells))
	}
}

func readCellList(v diameter.Value) (cells []Cell) {
	b := []byte(v.Text())
	// The first two octets are the number of cells, less one.
	var count int
	if len(b) >= 2 {
		count = int(binary.BigEndian.Uint16(b)) + 1
	}
	if count > mbms.MaxCells || len(b) != 2+cellSize*count {
		v.Refuse(diameter.InvalidAVPValue, "does not hold as many cells as it says, from 1 to 4096")
		return nil
	}

	for cell := range slices.Chunk(b[2:], cellSize) {
		plmn, err := tmgimap.PLMNFromBytes(cell[:3])
		if err != nil {
			v.Refuse(diameter.InvalidAVPValue, "holds a cell with no valid MCC and MNC")
			return nil
		}
		id := binary.BigEndian.Uint32(cell[3:]) & (1<<cellIDBits - 1)
		cells = append(cells, Cell{PLMN: plmn, ID: id})
	}
	return cells
}

func (e *encoder) flows(flows []string) {
	for _, flow := range flows {
		e.add(avpFlowDescription.Text(flow))
	}
}

func readFlows(g diameter.Group) (flows []string) {
	for _, v := range g.All(avpFlowDescription, maxFlows) {
		flows = append(flows, v.Text())
	}
	return flows
}

func (e *encoder) protocols(results []ProtocolResult) {
	for _, r := range results {
		e.group(avpProtocolResult, func(e *encoder) {
			e.flows(r.Flows)
			e.unlessZero(avpROHCResult, uint32(r.ROHC))
			e.unlessZero(avpFECResult, uint32(r.FEC))
		})
	}
}

func readProtocols(g diameter.Group) (results []ProtocolResult) {
	for _, v := range g.All(avpProtocolResult, unlimited) {
		r := v.Group()
		results = append(results, ProtocolResult{
			Flows: readFlows(r),
			ROHC:  ROHCResult(r.Get(avpROHCResult).Uint32()),
			FEC:   FECResult(r.Get(avpFECResult).Uint32()),
		})
	}
	return results
}
