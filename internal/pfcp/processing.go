package pfcp

import (
	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/processing"
)

// The flags of legProcessing.
const (
	hasFEC  = 0x01
	hasROHC = 0x02
)

func (r Rules) processingPlan() elements {
	if r.Processing == (processing.Plan{}) {
		return nil
	}
	return elements{documentElement(processingPlan, r.Processing)}
}

func (r *Rules) readProcessingPlan(far elements) (err error) {
	r.Processing, _, err = readDocument[processing.Plan](far, processingPlan)
	return err
}

func processingElements(leg processing.Leg) (members elements) {
	var flags byte
	if leg.FEC {
		flags |= hasFEC
	}
	if leg.ROHC {
		flags |= hasROHC
	}
	if flags != 0 {
		members = append(members, ie.NewVendorSpecificIE(legProcessing, enterpriseID, []byte{flags}))
	}
	if !leg.SYNC.IsZero() {
		members = append(members, documentElement(legSYNC, leg.SYNC))
	}
	return members
}

func readLegProcessing(leg *processing.Leg, members elements) (err error) {
	flags, _ := members.enterpriseValue(legProcessing)
	if len(flags) > 0 {
		leg.FEC = flags[0]&hasFEC != 0
		leg.ROHC = flags[0]&hasROHC != 0
	}
	leg.SYNC, _, err = readDocument[processing.SYNC](members, legSYNC)
	return err
}
