package mb2

import (
	"sync"

	"github.com/msf-gateway/msf/internal/diameter"
)

func mandatory(name string, code uint32, kind diameter.Kind) *diameter.Def {
	return &diameter.Def{Name: name, Code: code, Vendor: diameter.Vendor3GPP, Kind: kind, Mandatory: true}
}

func optional(name string, code uint32, kind diameter.Kind) *diameter.Def {
	return &diameter.Def{Name: name, Code: code, Vendor: diameter.Vendor3GPP, Kind: kind}
}

var (
	avpFlowDescription = mandatory("Flow-Description", 507, diameter.Octets)
	avpMaxBitrate      = mandatory("Max-Requested-Bandwidth-DL", 515, diameter.Uint32)
	avpFeatures        = optional("Supported-Features", 628, diameter.Grouped)
	avpFeatureListID   = optional("Feature-List-ID", 629, diameter.Uint32)
	avpFeatureList     = optional("Feature-List", 630, diameter.Uint32)
	avpTMGI            = mandatory("TMGI", 900, diameter.Octets)
	avpAction          = mandatory("MBMS-StartStop-Indication", 902, diameter.Uint32)
	avpServiceArea     = mandatory("MBMS-Service-Area", 903, diameter.Octets)
	avpDuration        = mandatory("MBMS-Session-Duration", 904, diameter.Octets)
	avpFlow            = mandatory("MBMS-Flow-Identifier", 920, diameter.Octets)
	avpRestartCounter  = optional("Restart-Counter", 932, diameter.Uint32)
	avpCellList        = optional("MBMS-Cell-List", 934, diameter.Octets)
	avpQoS             = mandatory("QoS-Information", 1016, diameter.Grouped)
	avpGuaranteed      = mandatory("Guaranteed-Bitrate-DL", 1025, diameter.Uint32)
	avpQCI             = mandatory("QoS-Class-Identifier", 1028, diameter.Uint32)
	avpARP             = optional("Allocation-Retention-Priority", 1034, diameter.Grouped)
	avpPriority        = optional("Priority-Level", 1046, diameter.Uint32)
	avpCapability      = optional("Pre-emption-Capability", 1047, diameter.Uint32)
	avpVulnerability   = optional("Pre-emption-Vulnerability", 1048, diameter.Uint32)

	avpAddress              = mandatory("BMSC-Address", 3500, diameter.Octets)
	avpPort                 = mandatory("BMSC-Port", 3501, diameter.Uint32)
	avpEvent                = mandatory("MBMS-Bearer-Event", 3502, diameter.Uint32)
	avpEventNotification    = mandatory("MBMS-Bearer-Event-Notification", 3503, diameter.Grouped)
	avpBearerRequest        = mandatory("MBMS-Bearer-Request", 3504, diameter.Grouped)
	avpBearerResponse       = mandatory("MBMS-Bearer-Response", 3505, diameter.Grouped)
	avpBearerResult         = mandatory("MBMS-Bearer-Result", 3506, diameter.Uint32)
	avpStartTime            = mandatory("MBMS-Start-Time", 3507, diameter.Time)
	avpRadioFrequency       = mandatory("Radio-Frequency", 3508, diameter.Uint32)
	avpAllocationRequest    = mandatory("TMGI-Allocation-Request", 3509, diameter.Grouped)
	avpAllocationResponse   = mandatory("TMGI-Allocation-Response", 3510, diameter.Grouped)
	avpAllocationResult     = mandatory("TMGI-Allocation-Result", 3511, diameter.Uint32)
	avpDeallocationRequest  = mandatory("TMGI-Deallocation-Request", 3512, diameter.Grouped)
	avpDeallocationResponse = mandatory("TMGI-Deallocation-Response", 3513, diameter.Grouped)
	avpDeallocationResult   = mandatory("TMGI-Deallocation-Result", 3514, diameter.Uint32)
	avpExpiry               = mandatory("TMGI-Expiry", 3515, diameter.Grouped)
	avpNumber               = mandatory("TMGI-Number", 3516, diameter.Uint32)
	avpSecurity             = mandatory("MB2U-Security", 3517, diameter.Uint32)
	avpFECRequest           = optional("FEC-Request", 3525, diameter.Octets)
	avpROHCRequest          = optional("ROHC-Request", 3526, diameter.Grouped)
	avpROHCPeriod           = optional("ROHC-Full-Header-Periodicity", 3527, diameter.Float32)
	avpROHCProfile          = optional("ROHC-Profile", 3528, diameter.Uint32)
	avpProtocolResult       = optional("Userplane-Protocol-Result", 3529, diameter.Grouped)
	avpROHCResult           = optional("ROHC-Result", 3530, diameter.Uint32)
	avpFECResult            = optional("FEC-Result", 3531, diameter.Uint32)
	avpROHCMaxCID           = optional("ROHC-Max-CID", 3532, diameter.Uint32)
	avpDiagnostic           = optional("MBMS-Bearer-Event-Diagnostic-Info", 3533, diameter.Uint32)
)

var dictionary = sync.OnceValue(func() *diameter.Dictionary {
	return diameter.NewDictionary(
		avpFlowDescription, avpMaxBitrate, avpFeatures, avpFeatureListID, avpFeatureList, avpTMGI, avpAction,
		avpServiceArea, avpDuration, avpFlow, avpRestartCounter, avpCellList, avpQoS, avpGuaranteed, avpQCI, avpARP,
		avpPriority, avpCapability, avpVulnerability, avpAddress, avpPort, avpEvent, avpEventNotification,
		avpBearerRequest, avpBearerResponse, avpBearerResult, avpStartTime, avpRadioFrequency, avpAllocationRequest,
		avpAllocationResponse, avpAllocationResult, avpDeallocationRequest, avpDeallocationResponse,
		avpDeallocationResult, avpExpiry, avpNumber, avpSecurity, avpFECRequest, avpROHCRequest, avpROHCPeriod,
		avpROHCProfile, avpProtocolResult, avpROHCResult, avpFECResult, avpROHCMaxCID, avpDiagnostic,
		// These may come with the M bit, and have no effect.
		mandatory("Max-Requested-Bandwidth-UL", 516, diameter.Uint32),
		mandatory("Bearer-Identifier", 1020, diameter.Octets),
		mandatory("Guaranteed-Bitrate-UL", 1026, diameter.Uint32),
		optional("APN-Aggregate-Max-Bitrate-DL", 1040, diameter.Uint32),
		optional("APN-Aggregate-Max-Bitrate-UL", 1041, diameter.Uint32),
		optional("Local-M1-Information", 3518, diameter.Octets),
		optional("Local-MB2-U-Information", 3519, diameter.Octets),
	)
})
