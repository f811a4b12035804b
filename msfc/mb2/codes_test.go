package mb2

// The codes of AVPs (TS 29.468 and the specifications that it cites). The tests have their own,
// so that a wrong code in the package shows.
const (
	codeAuthApplicationID    = 258
	codeVendorID             = 266
	codeOriginStateID        = 278
	codeMaxBitrateUL         = 516
	codeSupportedFeatures    = 628
	codeFeatureListID        = 629
	codeFeatureList          = 630
	codeTMGI                 = 900
	codeStartStop            = 902
	codeServiceArea          = 903
	codeSessionDuration      = 904
	codeFlowID               = 920
	codeRestartCounter       = 932
	codeCellList             = 934
	codeQoS                  = 1016
	codeGuaranteedBitrateUL  = 1026
	codeQCI                  = 1028
	codeARP                  = 1034
	codePriorityLevel        = 1046
	codeBMSCAddress          = 3500
	codeBMSCPort             = 3501
	codeBearerRequest        = 3504
	codeBearerResponse       = 3505
	codeAllocationRequest    = 3509
	codeDeallocationRequest  = 3512
	codeTMGINumber           = 3516
	codeLocalM1Information   = 3518
	codeLocalMB2UInformation = 3519
	codeENBMulticastAddress  = 3520
	codeGatewaySourceIPv6    = 3523
	codeCommonTEID           = 3524
	codeUnknown              = 9999
)

// vendorFlag, as the only flag of an AVP, leaves the M bit clear.
const vendorFlag = 0x80
