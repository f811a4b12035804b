package mb2

import (
	"sync"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

var (
	avpFlowDescription = mbms.Mandatory("Flow-Description", 507, diameter.Octets)

	avpAddress              = mbms.Mandatory("BMSC-Address", 3500, diameter.Octets)
	avpPort                 = mbms.Mandatory("BMSC-Port", 3501, diameter.Uint32)
	avpEvent                = mbms.Mandatory("MBMS-Bearer-Event", 3502, diameter.Uint32)
	avpEventNotification    = mbms.Mandatory("MBMS-Bearer-Event-Notification", 3503, diameter.Grouped)
	avpBearerResponse       = mbms.Mandatory("MBMS-Bearer-Response", 3505, diameter.Grouped)
	avpBearerResult         = mbms.Mandatory("MBMS-Bearer-Result", 3506, diameter.Uint32)
	avpStartTime            = mbms.Mandatory("MBMS-Start-Time", 3507, diameter.Time)
	avpRadioFrequency       = mbms.Mandatory("Radio-Frequency", 3508, diameter.Uint32)
	avpAllocationResponse   = mbms.Mandatory("TMGI-Allocation-Response", 3510, diameter.Grouped)
	avpAllocationResult     = mbms.Mandatory("TMGI-Allocation-Result", 3511, diameter.Uint32)
	avpDeallocationResponse = mbms.Mandatory("TMGI-Deallocation-Response", 3513, diameter.Grouped)
	avpDeallocationResult   = mbms.Mandatory("TMGI-Deallocation-Result", 3514, diameter.Uint32)
	avpExpiry               = mbms.Mandatory("TMGI-Expiry", 3515, diameter.Grouped)
	avpSecurity             = mbms.Mandatory("MB2U-Security", 3517, diameter.Uint32)
	avpLocalMB2U            = mbms.Optional("Local-MB2-U-Information", 3519, diameter.Grouped)
	avpFECRequest           = mbms.Optional("FEC-Request", 3525, diameter.Octets)
	avpROHCRequest          = mbms.Optional("ROHC-Request", 3526, diameter.Grouped)
	avpROHCPeriod           = mbms.Optional("ROHC-Full-Header-Periodicity", 3527, diameter.Float32)
	avpROHCProfile          = mbms.Optional("ROHC-Profile", 3528, diameter.Uint32)
	avpProtocolResult       = mbms.Optional("Userplane-Protocol-Result", 3529, diameter.Grouped)
	avpROHCResult           = mbms.Optional("ROHC-Result", 3530, diameter.Uint32)
	avpFECResult            = mbms.Optional("FEC-Result", 3531, diameter.Uint32)
	avpROHCMaxCID           = mbms.Optional("ROHC-Max-CID", 3532, diameter.Uint32)
	avpDiagnostic           = mbms.Optional("MBMS-Bearer-Event-Diagnostic-Info", 3533, diameter.Uint32)
)

var dictionary = sync.OnceValue(func() *diameter.Dictionary {
	shared := append(mbms.Defs(), mbms.LocalM1Defs()...)
	return diameter.NewDictionary(append(shared,
		mbms.BearerRequest, mbms.AllocationRequest, mbms.DeallocationRequest, mbms.Number,
		avpFlowDescription, avpLocalMB2U,
		avpAddress, avpPort, avpEvent, avpEventNotification, avpBearerResponse, avpBearerResult,
		avpStartTime, avpRadioFrequency, avpAllocationResponse, avpAllocationResult,
		avpDeallocationResponse, avpDeallocationResult, avpExpiry, avpSecurity,
		avpFECRequest, avpROHCRequest, avpROHCPeriod, avpROHCProfile, avpProtocolResult,
		avpROHCResult, avpFECResult, avpROHCMaxCID, avpDiagnostic,
		// These may come with the M bit, and have no effect.
		mbms.Mandatory("Max-Requested-Bandwidth-UL", 516, diameter.Uint32),
		mbms.Mandatory("Bearer-Identifier", 1020, diameter.Octets),
		mbms.Mandatory("Guaranteed-Bitrate-UL", 1026, diameter.Uint32),
		mbms.Optional("APN-Aggregate-Max-Bitrate-DL", 1040, diameter.Uint32),
		mbms.Optional("APN-Aggregate-Max-Bitrate-UL", 1041, diameter.Uint32),
	)...)
})
