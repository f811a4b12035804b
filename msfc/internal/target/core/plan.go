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
)

// plan is the session that a bearer calls for.
type plan struct {
	sessionJSON
	digests
}

// digests stand for the parts of a session, which may be large.
type digests struct {
	// Shape covers all that cannot be changed.
	Shape      string `json:"shape"`
	AreaDigest string `json:"area"`
	QoSDigest  string `json:"qos"`
	// FSADigest is empty if there are none.
	FSADigest string `json:"fsas,omitempty"`
}

func digest[T areaJSON | serviceInfo | sessionJSON | []string](part T) string {
	text, _ := json.Marshal(part) // These types always can be.
	sum := sha256.Sum256(text)
	return base64.RawURLEncoding.EncodeToString(sum[:9])
}

// plan does not need t.mu. Its area is empty if the table has none for the bearer here.
func (t *Target) plan(b model.Bearer) plan {
	o, channel := t.o(), t.cores.o.Mapping.IPv4(b.TMGI)
	if o.IPv6 {
		channel = t.cores.o.Mapping.IPv6(b.TMGI)
	}
	ssm := ssmJSON{ipToJSON(channel.Source), ipToJSON(channel.Group)}
	s := sessionJSON{ID: sessionID{TMGI: tmgiToJSON(b.TMGI)}, Service: "BROADCAST", WantTunnel: o.Exit.Interface == "", DNN: o.DNN, Slice: o.Slice}
	if o.BySSM {
		// A session needs a TMGI on the radio, and a core takes only its own.
		s.ID = sessionID{SSM: ssm}
		s.WantTMGI = true
	} else if o.Exit.Mapped {
		s.SSM = ssm
	}
	if o.Multicast {
		s.Service = "MULTICAST"
		s.Activity = "ACTIVE"
		s.AnyUE = true
	}
	p := plan{digests: digests{Shape: digest(s)}}
	if extent, err := o.areas.Resolve(b.Area); err == nil {
		sais := b.Share(o.Name).SAIs()
		if len(sais) == 0 {
			sais = o.SAIs
		}
		coverage := extent.Coverage(sais)
		s.Area = areaToJSON(coverage)
		if !o.Multicast && len(coverage.FSAs) > 0 {
			for _, fsa := range slices.Sorted(slices.Values(coverage.FSAs)) {
				s.FSAs = append(s.FSAs, fmt.Sprintf("%06X", fsa))
			}
			p.FSADigest = digest(s.FSAs)
		}
	}
	if b.State == model.Scheduled && time.Until(b.Start) > 0 {
		s.Start = b.Start.UTC()
	}
	fec := b.Processing.FEC
	if o.FEC {
		b.QoS.Guaranteed, b.QoS.Maximum = fec.Rate(b.QoS.Guaranteed), fec.Rate(b.QoS.Maximum)
	}
	s.Info = serviceInfo{map[string]componentJSON{"1": {1, t.qos(b.QoS)}}}
	p.sessionJSON, p.AreaDigest, p.QoSDigest = s, digest(s.Area), digest(s.Info)
	return p
}

func (t *Target) qos(q model.QoS) qosJSON {
	rate := func(bps uint32) string {
		if bps == 0 {
			return ""
		}
		return fmt.Sprint(bps, " bps")
	}
	j := qosJSON{FiveQI: cmp.Or(t.o().FiveQIs[q.QCI], q.QCI), Maximum: rate(q.Maximum)}
	// These are the 5QIs of TS 23.501 table 5.7.4-1 that guarantee nothing.
	if !slices.Contains([]uint8{5, 6, 7, 8, 9, 10, 69, 70, 79, 80}, j.FiveQI) {
		j.Guaranteed = rate(q.Guaranteed)
	}
	if q.ARP.Level != 0 {
		j.ARP = arpJSON{q.ARP.Level, "NOT_PREEMPT", "PREEMPTABLE"}
		if q.ARP.MayPreempt {
			j.ARP.Capability = "MAY_PREEMPT"
		}
		if q.ARP.Protected {
			j.ARP.Vulnerability = "NOT_PREEMPTABLE"
		}
	}
	return j
}

// areaToJSON sorts, so that the same ground in another order is no change.
func areaToJSON(c area.Coverage) (j areaJSON) {
	order := func(a, b area.TAI) int {
		x := a.PLMN.Bytes()
		y := b.PLMN.Bytes()
		return cmp.Or(slices.Compare(x[:], y[:]), cmp.Compare(a.TAC, b.TAC))
	}
	convert := func(tai area.TAI) taiJSON { return taiJSON{sbi.PLMNOf(tai.PLMN), fmt.Sprintf("%06X", tai.TAC)} }
	slices.SortFunc(c.TAIs, order)
	for _, tai := range c.TAIs {
		j.TAIs = append(j.TAIs, convert(tai))
	}
	slices.SortFunc(c.Cells, func(a, b area.NRCell) int { return cmp.Or(order(a.TAI, b.TAI), cmp.Compare(a.ID, b.ID)) })
	for i, cell := range c.Cells {
		if i == 0 || cell.TAI != c.Cells[i-1].TAI {
			j.Cells = append(j.Cells, cellsJSON{TAI: convert(cell.TAI)})
		}
		last := &j.Cells[len(j.Cells)-1]
		last.Cells = append(last.Cells, cellJSON{last.TAI.PLMN, fmt.Sprintf("%09X", cell.ID)})
	}
	return j
}

func (a areaJSON) empty() bool { return len(a.TAIs)+len(a.Cells) == 0 }

// corner returns one TAI or cell of the area.
func (a areaJSON) corner() areaJSON {
	if len(a.TAIs) > 0 {
		return areaJSON{TAIs: []taiJSON{a.TAIs[0]}}
	}
	return areaJSON{Cells: []cellsJSON{{a.Cells[0].TAI, []cellJSON{a.Cells[0].Cells[0]}}}}
}
