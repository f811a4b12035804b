package pfcp

import (
	"encoding/json"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/processing"
)

// TS 29.244 has nothing for FEC or ROHC, so these are enterprise elements.
const (
	// enterprise is the number that RFC 5612 sets aside, since MSF has none of its own.
	enterprise = 32473
	// processingPlan holds the JSON of a processing.Plan, in a FAR.
	processingPlan = 32769
	// legProcessing holds flags, in a leg.
	legProcessing   = 32770
	hasFEC, hasROHC = 0x01, 0x02
)

// ours returns the value of one of our enterprise elements, or nil.
func (e elements) ours(kind uint16) []byte {
	if i := slices.IndexFunc(e, func(element *ie.IE) bool { return element.Type == kind && element.EnterpriseID == enterprise }); i >= 0 {
		return e[i].Payload
	}
	return nil
}

func (r Rules) processingPlan() elements {
	if r.Processing == (processing.Plan{}) {
		return nil
	}
	text, _ := json.Marshal(r.Processing) // A plan always can be.
	return elements{ie.NewVendorSpecificIE(processingPlan, enterprise, text)}
}

func (r *Rules) readProcessingPlan(far elements) error {
	if text := far.ours(processingPlan); text != nil && (json.Unmarshal(text, &r.Processing) != nil || r.Processing.Validate() != nil) {
		return incorrect(processingPlan)
	}
	return nil
}

func (l Leg) processing() elements {
	var flags byte
	if l.FEC {
		flags |= hasFEC
	}
	if l.ROHC {
		flags |= hasROHC
	}
	if flags == 0 {
		return nil
	}
	return elements{ie.NewVendorSpecificIE(legProcessing, enterprise, []byte{flags})}
}

func (l *Leg) readProcessing(members elements) {
	if flags := members.ours(legProcessing); len(flags) > 0 {
		l.FEC, l.ROHC = flags[0]&hasFEC != 0, flags[0]&hasROHC != 0
	}
}
