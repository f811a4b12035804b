package core

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

// desiredSession is the session that a bearer calls for.
type desiredSession struct {
	sessionJSON
	digests
}

// digests stand for the parts of a session, which may be too large to store.
type digests struct {
	// FixedDigest covers all that a PATCH cannot change.
	FixedDigest string `json:"shape"`
	AreaDigest  string `json:"area"`
	QoSDigest   string `json:"qos"`
	// FSADigest is empty if the session has no frequency selection areas.
	FSADigest string `json:"fsas,omitempty"`
}

func digest[T areaJSON | serviceInfo | sessionJSON | []string](part T) string {
	text, _ := json.Marshal(part) // These types can always be encoded.
	sum := sha256.Sum256(text)
	return base64.RawURLEncoding.EncodeToString(sum[:9])
}

// desiredSession does not need t.mu. The area of its result is empty if the table has none
// for the bearer at this target.
func (t *Target) desiredSession(b model.Bearer) desiredSession {
	current := t.settings()
	want := desiredSession{sessionJSON: t.fixedPart(current, b.TMGI)}
	want.FixedDigest = digest(want.sessionJSON)

	coverage := current.coverageOf(b)
	want.Area = areaToJSON(coverage)
	want.AreaDigest = digest(want.Area)
	if !current.Multicast && len(coverage.FSAs) > 0 {
		for _, fsa := range slices.Sorted(slices.Values(coverage.FSAs)) {
			want.FSAs = append(want.FSAs, fmt.Sprintf("%06X", fsa))
		}
		want.FSADigest = digest(want.FSAs)
	}

	if b.State == model.Scheduled && time.Until(b.Start) > 0 {
		want.Start = b.Start.UTC()
	}

	qos := b.QoS
	if current.FEC {
		qos.Guaranteed = b.Processing.FEC.Rate(qos.Guaranteed)
		qos.Maximum = b.Processing.FEC.Rate(qos.Maximum)
	}
	component := componentJSON{Number: 1, QoS: qosToJSON(qos, current.FiveQIs)}
	want.Info = serviceInfo{Components: map[string]componentJSON{"1": component}}
	want.QoSDigest = digest(want.Info)
	return want
}

// fixedPart returns the members of a session that a PATCH cannot change.
func (t *Target) fixedPart(current *settings, tmgi tmgimap.TMGI) sessionJSON {
	channel := t.driver.mapping.IPv4(tmgi)
	if current.IPv6 {
		channel = t.driver.mapping.IPv6(tmgi)
	}
	ssm := ssmJSON{Source: ipToJSON(channel.Source), Group: ipToJSON(channel.Group)}

	fixed := sessionJSON{
		ID:         sessionID{TMGI: tmgiToJSON(tmgi)},
		Service:    "BROADCAST",
		WantTunnel: current.Exit.Interface == "",
		DNN:        current.DNN,
		Slice:      current.Slice,
	}
	if current.BySSM {
		// A session needs a TMGI on the radio, and a core takes only its own.
		fixed.ID = sessionID{SSM: ssm}
		fixed.WantTMGI = true
	} else if current.Exit.Mapped {
		fixed.SSM = ssm
	}
	if current.Multicast {
		fixed.Service = "MULTICAST"
		fixed.Activity = "ACTIVE"
		fixed.AnyUE = true
	}
	return fixed
}

// coverageOf returns the 5G coverage of the part of a bearer's area that this target serves.
func (s *settings) coverageOf(b model.Bearer) area.Coverage {
	extent, err := s.areas.Resolve(b.Area)
	if err != nil {
		return area.Coverage{}
	}
	sais := b.Share(s.Name).SAIs()
	if len(sais) == 0 {
		sais = s.SAIs
	}
	return extent.Coverage(sais)
}

// keepAreaIfUnknown lets a session keep its area, if the table no longer has one for the bearer.
func (d *desiredSession) keepAreaIfUnknown(s *session) {
	if d.Area.isEmpty() {
		d.AreaDigest = s.AreaDigest
		d.FSADigest = s.FSADigest
	}
}

// nonGBR lists the 5QIs of TS 23.501 table 5.7.4-1 that guarantee no bit rate.
var nonGBR = []uint8{5, 6, 7, 8, 9, 10, 69, 70, 79, 80}

func qosToJSON(qos model.QoS, fiveQIs map[uint8]uint8) qosJSON {
	out := qosJSON{FiveQI: cmp.Or(fiveQIs[qos.QCI], qos.QCI), Maximum: bitRate(qos.Maximum)}
	if !slices.Contains(nonGBR, out.FiveQI) {
		out.Guaranteed = bitRate(qos.Guaranteed)
	}
	if qos.ARP.Level == 0 {
		return out
	}

	out.ARP = arpJSON{Level: qos.ARP.Level, Capability: "NOT_PREEMPT", Vulnerability: "PREEMPTABLE"}
	if qos.ARP.MayPreempt {
		out.ARP.Capability = "MAY_PREEMPT"
	}
	if qos.ARP.Protected {
		out.ARP.Vulnerability = "NOT_PREEMPTABLE"
	}
	return out
}

// bitRate is empty for 0, which leaves the member out.
func bitRate(bps uint32) string {
	if bps == 0 {
		return ""
	}
	return fmt.Sprint(bps, " bps")
}

// areaToJSON sorts, so that the same area in another order is no change.
func areaToJSON(coverage area.Coverage) areaJSON {
	var out areaJSON
	slices.SortFunc(coverage.TAIs, compareTAIs)
	for _, tai := range coverage.TAIs {
		out.TAIs = append(out.TAIs, taiToJSON(tai))
	}

	// The cells are listed under their TAIs.
	slices.SortFunc(coverage.Cells, func(a, b area.NRCell) int {
		return cmp.Or(compareTAIs(a.TAI, b.TAI), cmp.Compare(a.ID, b.ID))
	})
	for i, cell := range coverage.Cells {
		if i == 0 || cell.TAI != coverage.Cells[i-1].TAI {
			out.Cells = append(out.Cells, cellsJSON{TAI: taiToJSON(cell.TAI)})
		}
		group := &out.Cells[len(out.Cells)-1]
		group.Cells = append(group.Cells, cellJSON{PLMN: group.TAI.PLMN, ID: fmt.Sprintf("%09X", cell.ID)})
	}
	return out
}

func compareTAIs(a, b area.TAI) int {
	plmnA := a.PLMN.Bytes()
	plmnB := b.PLMN.Bytes()
	return cmp.Or(slices.Compare(plmnA[:], plmnB[:]), cmp.Compare(a.TAC, b.TAC))
}

func taiToJSON(tai area.TAI) taiJSON {
	return taiJSON{PLMN: sbi.PLMNOf(tai.PLMN), TAC: fmt.Sprintf("%06X", tai.TAC)}
}

func (a areaJSON) isEmpty() bool { return len(a.TAIs) == 0 && len(a.Cells) == 0 }

// sample returns one TAI or cell of an area that is not empty.
func (a areaJSON) sample() areaJSON {
	if len(a.TAIs) > 0 {
		return areaJSON{TAIs: []taiJSON{a.TAIs[0]}}
	}
	group := a.Cells[0]
	return areaJSON{Cells: []cellsJSON{{TAI: group.TAI, Cells: []cellJSON{group.Cells[0]}}}}
}
