package pfcp

import (
	"encoding/json"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
)

// enterprise is the number that RFC 5612 sets aside, since MSF has none of its own.
const enterprise = 32473

// The elements for what TS 29.244 does not have.
const (
	processingPlan = 32769 // A processing.Plan, in a FAR.
	legProcessing  = 32770 // Flags, in a leg.
	legSYNC        = 32771 // A processing.SYNC, in a leg.
	// ClaimElement holds a [Claim].
	ClaimElement   = 32772
	holdingElement = 32773
	usageElement   = 32774 // An empty object in a request.
	totalsElement  = 32775 // Likewise.
	legSource      = 32776 // The octets of an address, in a leg.
	sessionOwner   = 32777 // The name of an AS, in a FAR.
)

// ours returns the value of one of our enterprise elements.
func (e elements) ours(kind uint16) (value []byte, found bool) {
	i := slices.IndexFunc(e, func(element *ie.IE) bool { return element.Type == kind && element.EnterpriseID == enterprise })
	if i >= 0 {
		return e[i].Payload, true
	}
	return nil, false
}

// document is a value that crosses the wire as JSON, whose unknown members are ignored.
type document interface{ Validate() error }

func documentElement(kind uint16, d document) *ie.IE {
	text, _ := json.Marshal(d) // Ours always can be.
	return ie.NewVendorSpecificIE(kind, enterprise, text)
}

// readDocument returns the zero value if the element is absent.
func readDocument[D document](in elements, kind uint16) (d D, found bool, err error) {
	text, found := in.ours(kind)
	if !found {
		return d, false, nil
	}
	if err = json.Unmarshal(text, &d); err == nil {
		err = d.Validate()
	}
	if err != nil {
		var none D
		return none, true, Reject(ie.CauseMandatoryIEIncorrect, kind, err.Error())
	}
	return d, true, nil
}

func needDocument[D document](in elements, kind uint16) (D, error) {
	d, found, err := readDocument[D](in, kind)
	if !found {
		err = Reject(ie.CauseMandatoryIEMissing, kind, "missing")
	}
	return d, err
}
