package pfcp

import (
	"encoding/json"

	"github.com/wmnsk/go-pfcp/ie"
)

// enterpriseID is the number that RFC 5612 sets aside, since MSF has none of its own.
const enterpriseID = 32473

// The elements for what TS 29.244 does not have.
const (
	processingPlan = 32769 // A processing.Plan, in a FAR.
	legProcessing  = 32770 // Flags, in a leg.
	legSYNC        = 32771 // A processing.SYNC, in a leg.
	// ClaimElement holds a [Claim].
	ClaimElement     = 32772
	addressesElement = 32773 // An AddressState, in an Association Setup Response.
	usageElement     = 32774 // A Usage in a response, and an empty object in a request.
	totalsElement    = 32775 // Totals in a response, and an empty object in a request.
	legSource        = 32776 // The octets of an address, in a leg.
	sessionOwner     = 32777 // The name of an AS, in a FAR.
	ingress6Element  = 32778 // The octets of an IPv6 address, in a Session Establishment Request or Response.
)

// The elements that bring evidence and usage to the controller, in the encoding of compact.go.
const (
	nodeStateElement   = 32779 // A NodeState, in the response to an Association Setup Request or a Poll.
	pollElement        = 32780 // A Poll, in an Association Update Request.
	pageElement        = 32781 // A Page, in the response to a Poll.
	findingsElement    = 32782 // Findings, in a Session Establishment or Modification Response.
	finalCountsElement = 32783 // FinalCounts, in a Session Deletion Response.
)

// enterpriseValue returns the value of one of our enterprise elements.
func (e elements) enterpriseValue(kind uint16) (value []byte, found bool) {
	for _, element := range e {
		if element.Type == kind && element.EnterpriseID == enterpriseID {
			return element.Payload, true
		}
	}
	return nil, false
}

// document is a value that crosses the wire as JSON, whose unknown members are ignored.
type document interface{ Validate() error }

func documentElement(kind uint16, d document) *ie.IE {
	text, _ := json.Marshal(d) // None of the document types can fail to encode.
	return ie.NewVendorSpecificIE(kind, enterpriseID, text)
}

// readDocument returns the zero value if the element is absent.
func readDocument[D document](in elements, kind uint16) (d D, found bool, err error) {
	var none D
	text, found := in.enterpriseValue(kind)
	if !found {
		return none, false, nil
	}
	if err := json.Unmarshal(text, &d); err != nil {
		return none, true, Reject(ie.CauseMandatoryIEIncorrect, kind, err.Error())
	}
	if err := d.Validate(); err != nil {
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
