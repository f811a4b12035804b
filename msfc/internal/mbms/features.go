package mbms

import "github.com/msf-gateway/msf/internal/diameter"

const (
	// featureListID is that of the only list that MB2-C and SGmb each have.
	featureListID   = 1
	maxFeatureLists = 32
)

// Supported-Features and its members (TS 29.229 clause 6.3.29). Both interfaces want the M bit clear.
var (
	supportedFeatures = Optional("Supported-Features", 628, diameter.Grouped)
	listID            = Optional("Feature-List-ID", 629, diameter.Uint32)
	list              = Optional("Feature-List", 630, diameter.Uint32)
)

// FeaturesOf returns the Supported-Features for the bits of list 1.
func FeaturesOf(bits uint32) diameter.AVP {
	vendor := diameter.VendorID.Uint32(diameter.Vendor3GPP)
	return supportedFeatures.Group(vendor, listID.Uint32(featureListID), list.Uint32(bits))
}

// ReadFeatures returns the bits of list 1, if a message has it.
func ReadFeatures(g diameter.Group) (bits uint32, found bool) {
	for _, v := range g.All(supportedFeatures, maxFeatureLists) {
		set := v.Group()
		vendor := set.Need(diameter.VendorID).Uint32()
		id := set.Need(listID).Uint32()
		listed := set.Need(list).Uint32()
		if vendor == diameter.Vendor3GPP && id == featureListID {
			bits = listed
			found = true
		}
	}
	return bits, found
}
