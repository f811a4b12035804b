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
	avpOriginStateID               = 278
	avpDestinationRealm            = 283
	avpReAuthRequestType           = 285
	avpDestinationHost             = 293
	avpTerminationCause            = 295
	avpOriginRealm                 = 296
	avpExperimentalResult          = 297
	avpExperimentalResultCode      = 298
)

// AVPs of SGmb (TS 29.061 section 20).
const (
	avpMaxBitrate          = 515
	avpSupportedFeatures   = 628
	avpFeatureListID       = 629
	avpFeatureList         = 630
	avpTMGI                = 900
	avpStartStopIndication = 902
	avpServiceArea         = 903
	avpSessionDuration     = 904
	avpTimeToDataTransfer  = 911
	avpDataModeIndication  = 915
	avpGGSNAddress         = 916
	avpGGSNIPv6Address     = 917
	avpFlowIdentifier      = 920
	avpHCIndicator         = 922
	avpGWUDPPort           = 927
	avpMBMSFlags           = 931
	avpRestartCounter      = 932
	avpDiagnosticInfo      = 933
	avpCellList            = 934
	avpQoSInformation      = 1016
	avpGuaranteedBitrate   = 1025
	avpQCI                 = 1028
	avpLocalM1Information  = 3518
)

// vendorOnly is the flags of a vendor's AVP that is not mandatory.
const vendorOnly = 0x80

// Values of Result-Code (RFC 6733).
const (
	resultSuccess           = 2001
	resultUnknownSessionID  = 5002
	resultInvalidAVPValue   = 5004
	resultMissingAVP        = 5005
	resultResourcesExceeded = 5006
	resultUnableToComply    = 5012
)

// resultStopIndication is an Experimental-Result-Code: a stop has no session (TS 29.061 clause 17.8.2).
const resultStopIndication = 5121

// Values of Termination-Cause (RFC 6733).
const (
	causeAdministrative = 4
	causeLinkBroken     = 5
	causeSessionTimeout = 8
)
