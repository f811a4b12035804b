package pfcp

import (
	"fmt"

	"github.com/wmnsk/go-pfcp/ie"
)

// maxOwnerLength is the length of the longest host name.
const maxOwnerLength = 255

func (r Rules) owner() elements {
	if r.Owner == "" {
		return nil
	}
	// The name only tells servers apart, so the start of a longer one will do.
	name := r.Owner[:min(len(r.Owner), maxOwnerLength)]
	return elements{ie.NewVendorSpecificIE(sessionOwner, enterpriseID, []byte(name))}
}

func (r *Rules) readOwner(far elements) error {
	name, _ := far.enterpriseValue(sessionOwner)
	if len(name) > maxOwnerLength {
		detail := fmt.Sprintf("the owner's name has %d octets; the limit is %d", len(name), maxOwnerLength)
		return Reject(ie.CauseMandatoryIEIncorrect, sessionOwner, detail)
	}
	r.Owner = string(name)
	return nil
}
