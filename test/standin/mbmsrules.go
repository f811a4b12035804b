package standin

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/test/wire"
)

// The bits of Feature-List-ID 1 (TS 29.061 table 20.7.1).
const (
	MBMSFeatureHeartbeat = 1 << iota
	MBMSFeatureCellList
)

// Violations lists the rules of TS 29.061 and TS 23.007 that requests have broken. Each such request was refused.
func (g *MBMSGW) Violations() []string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.violations)
}

// brokenRule returns the first rule that a request breaks, or "".
func (g *MBMSGW) brokenRule(r MBMSRequest) string {
	s := g.sessions[r.Session]
	switch {
	case r.Action == MBMSHeartbeat && !g.heartbeatAgreed:
		return "the heartbeat is not agreed (20.2A)"
	case r.Action == MBMSStart:
		return g.brokenRuleOfStart(r)
	case r.Action == MBMSUpdate && s != nil:
		return s.brokenRuleOfUpdate(r)
	}
	return ""
}

func (g *MBMSGW) brokenRuleOfStart(r MBMSRequest) string {
	// A BM-SC that lists no features is an earlier release, from which the tests upgrade.
	offered := r.Get(avpSupportedFeatures)
	if offered == nil {
		return ""
	}
	switch {
	case g.endedSessions[r.Session]:
		return "the Session-Id is that of a session that has ended (RFC 6733 section 8.8)"
	case r.hasMBit(avpSupportedFeatures):
		return "Supported-Features has the M bit (20.7)"
	}
	for _, code := range []uint32{avpDataModeIndication, avpHCIndicator} {
		if r.Get(code) != nil && !r.hasMBit(code) {
			return fmt.Sprintf("AVP %d lacks the M bit (17.7.0)", code)
		}
	}
	return ""
}

func (r MBMSRequest) hasMBit(code uint32) bool {
	return bytes.Contains(r.AVPs, wire.VendorAVP(code, r.Get(code)))
}

func (s *mbmsSession) brokenRuleOfUpdate(r MBMSRequest) string {
	if !s.negotiated {
		return ""
	}
	switch {
	case r.Get(avpCellList) != nil && s.features&MBMSFeatureCellList == 0:
		return "the cell list is not agreed (20.7)"
	case r.Get(avpRestartCounter) != nil && s.features&MBMSFeatureHeartbeat == 0:
		return "Restart-Counter belongs to the heartbeat, which is not agreed (table 20.5a.1)"
	case !bytes.Equal(r.Get(avpTimeToDataTransfer), []byte{0}):
		return "MBMS-Time-To-Data-Transfer is not 0 (20.4.1)"
	}
	fixed := [][]uint32{
		{avpTMGI}, {avpFlowIdentifier}, {avpHCIndicator}, {avpDataModeIndication}, {avpLocalM1Information},
		{avpQoSInformation, avpQCI}, {avpQoSInformation, avpMaxBitrate}, {avpQoSInformation, avpGuaranteedBitrate},
	}
	for _, path := range fixed {
		if !bytes.Equal(r.Get(path...), s.Get(path...)) {
			return fmt.Sprintf("AVP %d differs from the start's (20.3.2)", path)
		}
	}
	return ""
}

// agreeFeatures gives a new session the common features, and returns the AVP that lists them (20.7).
func (g *MBMSGW) agreeFeatures(s *mbmsSession) wire.AVPs {
	s.negotiated = s.Get(avpSupportedFeatures) != nil
	if !s.negotiated {
		g.heartbeatAgreed = true // An earlier release uses it unasked.
		return nil
	}
	if g.quirks.NoFeatures {
		return nil
	}
	offered := s.Get(avpSupportedFeatures, avpFeatureList).Number()
	s.features = offered & (MBMSFeatureHeartbeat | MBMSFeatureCellList) &^ g.quirks.LacksFeatures
	g.heartbeatAgreed = g.heartbeatAgreed || s.features&MBMSFeatureHeartbeat != 0
	return wire.AVP(avpSupportedFeatures, vendorOnly,
		wire.Base(avpVendorID, wire.Number(wire.Vendor)),
		wire.AVP(avpFeatureListID, vendorOnly, wire.Number(1)),
		wire.AVP(avpFeatureList, vendorOnly, wire.Number(s.features)))
}
