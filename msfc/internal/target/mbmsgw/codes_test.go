package mbmsgw

// The codes of AVPs (RFC 6733, TS 29.061 and TS 29.212). The tests have their own, so that a wrong
// code in the driver shows.
const (
	codeSGSNAddress                 = 6
	codeSGSNIPv6Address             = 15
	codeAuthApplicationID           = 258
	codeVendorSpecificApplicationID = 260
	codeSessionID                   = 263
	codeVendorID                    = 266
	codeResultCode                  = 268
	codeAuthSessionState            = 277
	codeOriginStateID               = 278
	codeDestinationRealm            = 283
	codeReAuthRequestType           = 285
	codeTerminationCause            = 295
	codeMaxBitrate                  = 515
	codeSupportedFeatures           = 628
	codeFeatureListID               = 629
	codeFeatureList                 = 630
	codeTMGI                        = 900
	codeStartStop                   = 902
	codeServiceArea                 = 903
	codeSessionDuration             = 904
	codeTimeToData                  = 911
	codeDataMode                    = 915
	codeGGSNAddress                 = 916
	codeGGSNIPv6Address             = 917
	codeFlowID                      = 920
	codeHCIndicator                 = 922
	codeAccessIndicator             = 923
	codeUDPPort                     = 927
	codeUDPPortIndicator            = 928
	codeDataTransferStart           = 929
	codeDataTransferStop            = 930
	codeMBMSFlags                   = 931
	codeRestartCounter              = 932
	codeDiagnosticInfo              = 933
	codeCellList                    = 934
	codeQoS                         = 1016
	codeGuaranteedBitrate           = 1025
	codeQCI                         = 1028
	codeARP                         = 1034
	codePriorityLevel               = 1046
	codePreemptionCapability        = 1047
	codePreemptionVulnerability     = 1048
	codeLocalM1                     = 3518
	codeUnknown                     = 9999
)

// commandAA is a command that SGmb does not have.
const commandAA = 265

// causeAdministrative is a Termination-Cause.
const causeAdministrative = 4
