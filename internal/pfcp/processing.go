package pfcp

import (
	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/processing"
)

// The flags of legProcessing.
const hasFEC, hasROHC = 0x01, 0x02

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

func processingElements(l processing.Leg) (members elements) {
	var flags byte
	if l.FEC {
		flags |= hasFEC
	}
	if l.ROHC {
		flags |= hasROHC
	}
	if flags != 0 {
		members = append(members, ie.NewVendorSpecificIE(legProcessing, enterprise, []byte{flags}))
	}
	if !l.SYNC.IsZero() {
		members = append(members, documentElement(legSYNC, l.SYNC))
	}
	return members
}

func readLegProcessing(l *processing.Leg, members elements) (err error) {
	flags, _ := members.ours(legProcessing)
	if len(flags) > 0 {
		l.FEC = flags[0]&hasFEC != 0
		l.ROHC = flags[0]&hasROHC != 0
	}
	l.SYNC, _, err = readDocument[processing.SYNC](members, legSYNC)
	return err
}
