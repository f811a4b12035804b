package diameter

import "fmt"

// The commands of the base protocol.
const (
	capabilitiesExchange = 257
	deviceWatchdog       = 280
	disconnectPeer       = 282
)

// Result codes, from RFC 6733 section 7.1.
const (
	Success                = 2001
	CommandUnsupported     = 3001
	UnableToDeliver        = 3002
	RealmNotServed         = 3003
	TooBusy                = 3004
	LoopDetected           = 3005
	RedirectIndication     = 3006
	ApplicationUnsupported = 3007
	InvalidHeaderBits      = 3008
	UnknownPeer            = 3010
	ElectionLost           = 4003
	AVPUnsupported         = 5001
	AuthorizationRejected  = 5003
	InvalidAVPValue        = 5004
	MissingAVP             = 5005
	AVPOccursTooManyTimes  = 5009
	NoCommonApplication    = 5010
	UnsupportedVersion     = 5011
	UnableToComply         = 5012
	InvalidAVPLength       = 5014
	InvalidMessageLength   = 5015
	NoCommonSecurity       = 5017
)

// Error is a result other than success, sent or received.
type Error struct {
	Code uint32
	Text string
	// Redirects are the DiameterURIs of a [RedirectIndication].
	Redirects []string
	// failed is the content of Failed-AVP.
	failed []byte
}

// Errorf returns an [*Error] that names no AVP.
func Errorf[T any](code uint32, format string, value T) *Error {
	return &Error{Code: code, Text: fmt.Sprintf(format, value)}
}

// Error quotes the text, since it may come from a peer.
func (e *Error) Error() string {
	if e.Text == "" {
		return fmt.Sprintf("Diameter result %d", e.Code)
	}
	return fmt.Sprintf("Diameter result %d: %q", e.Code, e.Text)
}

// IsProtocolError reports whether a result is in the class 3xxx, whose answers have the E bit.
func (e *Error) IsProtocolError() bool { return e.Code/1000 == 3 }

// base defines an AVP of the base protocol that is sent with the M bit.
func base(name string, code uint32, kind Kind) *Def {
	return &Def{Name: name, Code: code, Kind: kind, Mandatory: true}
}

// VendorID is the one base AVP that applications put in their own groups.
var VendorID = base("Vendor-Id", 266, Uint32)

var (
	hostIPAddress               = base("Host-IP-Address", 257, Octets)
	authApplicationID           = base("Auth-Application-Id", 258, Uint32)
	acctApplicationID           = base("Acct-Application-Id", 259, Uint32)
	vendorSpecificApplicationID = base("Vendor-Specific-Application-Id", 260, Grouped)
	sessionID                   = base("Session-Id", 263, Octets)
	originHost                  = base("Origin-Host", 264, Octets)
	supportedVendorID           = base("Supported-Vendor-Id", 265, Uint32)
	resultCode                  = base("Result-Code", 268, Uint32)
	productName                 = &Def{Name: "Product-Name", Code: 269, Kind: Octets}
	disconnectCause             = base("Disconnect-Cause", 273, Uint32)
	authSessionState            = base("Auth-Session-State", 277, Uint32)
	originStateID               = base("Origin-State-Id", 278, Uint32)
	failedAVP                   = base("Failed-AVP", 279, Octets)
	errorMessage                = &Def{Name: "Error-Message", Code: 281, Kind: Octets}
	routeRecord                 = base("Route-Record", 282, Octets)
	destinationRealm            = base("Destination-Realm", 283, Octets)
	proxyInfo                   = base("Proxy-Info", 284, Octets)
	redirectHost                = base("Redirect-Host", 292, Octets)
	destinationHost             = base("Destination-Host", 293, Octets)
	originRealm                 = base("Origin-Realm", 296, Octets)
	experimentalResult          = base("Experimental-Result", 297, Grouped)
	experimentalResultCode      = base("Experimental-Result-Code", 298, Uint32)
	inbandSecurityID            = base("Inband-Security-Id", 299, Uint32)
	drmp                        = &Def{Name: "DRMP", Code: 301, Kind: Uint32}
)

// baseDefs lists the AVPs that any message may hold. Those that have no variable of their own are
// accepted and ignored.
func baseDefs() []*Def {
	return []*Def{
		hostIPAddress, authApplicationID, acctApplicationID, vendorSpecificApplicationID, sessionID, originHost,
		supportedVendorID, VendorID, resultCode, productName, disconnectCause, authSessionState, originStateID,
		failedAVP, errorMessage, routeRecord, destinationRealm, proxyInfo, destinationHost, originRealm,
		experimentalResult, experimentalResultCode, inbandSecurityID, drmp, reAuthType, terminationCause,
		base("User-Name", 1, Octets), base("Class", 25, Octets), base("Event-Timestamp", 55, Time),
		base("Redirect-Host-Usage", 261, Uint32), base("Redirect-Max-Cache-Time", 262, Uint32),
		base("Firmware-Revision", 267, Uint32), redirectHost,
		base("Error-Reporting-Host", 294, Octets), base("Load", 650, Octets),
	}
}
