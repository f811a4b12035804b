package diameter

// These codes repeat RFC 6733 and do not come from the package, so that a wrong number there fails a test.
const (
	commandCER = 257
	commandDWR = 280
	commandDPR = 282

	avpProxyState                  = 33
	avpHostIPAddress               = 257
	avpAuthApplicationID           = 258
	avpAcctApplicationID           = 259
	avpVendorSpecificApplicationID = 260
	avpSessionID                   = 263
	avpOriginHost                  = 264
	avpSupportedVendorID           = 265
	avpVendorID                    = 266
	avpDisconnectCause             = 273
	avpOriginStateID               = 278
	avpFailedAVP                   = 279
	avpProxyHost                   = 280
	avpDestinationRealm            = 283
	avpProxyInfo                   = 284
	avpInbandSecurityID            = 299
	avpDRMP                        = 301
	avpUnknown                     = 9999

	applicationCreditControl = 4
	applicationRx            = 16777236
	applicationGx            = 16777238
	applicationRelay         = 0xFFFFFFFF

	securityNone = 0
	securityTLS  = 1

	resultTooBusy = 3004
)
