package standin

// SGmb is the application's identifier.
const SGmb = 16777292

// Diameter commands (RFC 6733).
const (
	commandCapabilitiesExchange = 257
	commandReAuth               = 258
	commandSessionTermination   = 275
)

// AVPs of the base protocol (RFC 6733).
const (
	avpAuthApplicationID           = 258
	avpVendorSpecificApplicationID = 260
	avpSessionID                   = 263
	avpOriginHost                  = 264
	avpVendorID                    = 266
	avpResultCode                  = 268
	avpDestinationRealm            = 283
	avpReAuthRequestType           = 285
	avpDestinationHost             = 293
	avpTerminationCause            = 295
	avpOriginRealm                 = 296
)

// AVPs of SGmb (TS 29.061 section 20).
const (
	avpTMGI                = 900
	avpStartStopIndication = 902
	avpServiceArea         = 903
	avpSessionDuration     = 904
	avpTimeToDataTransfer  = 911
	avpGGSNAddress         = 916
	avpGGSNIPv6Address     = 917
	avpFlowIdentifier      = 920
	avpGWUDPPort           = 927
	avpMBMSFlags           = 931
	avpRestartCounter      = 932
	avpDiagnosticInfo      = 933
	avpQoSInformation      = 1016
)

// vendorOnly is the flags of a vendor's AVP that is not mandatory.
const vendorOnly = 0x80

// Values of Result-Code (RFC 6733).
const (
	resultSuccess           = 2001
	resultUnknownSessionID  = 5002
	resultMissingAVP        = 5005
	resultResourcesExceeded = 5006
	resultUnableToComply    = 5012
)
