package e2e

import (
	"crypto/tls"
	"fmt"
	"net"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/wire"
)

// The numbers in this file are spelled out from the specifications, and not taken from the
// product, so that a wrong number there fails a test.

// Commands.
const (
	commandCapabilitiesExchange = 257
	commandDeviceWatchdog       = 280
	commandDisconnectPeer       = 282
	commandGCSNotification      = 8388663
)

// Values of Result-Code (RFC 6733 7.1).
const (
	resultSuccess               = 2001
	resultCommandUnsupported    = 3001
	resultUnableToDeliver       = 3002
	resultTooBusy               = 3004
	resultLoopDetected          = 3005
	resultRedirect              = 3006
	resultUnknownPeer           = 3010
	resultAuthorizationRejected = 5003
)

// AVPs of the IETF.
const (
	avpAuthApplicationID = 258
	avpVendorID          = 266
	avpDisconnectCause   = 273
	avpOriginStateID     = 278
	avpRouteRecord       = 282
	avpDestinationRealm  = 283
	avpRedirectHost      = 292
	avpDestinationHost   = 293
	avpDRMP              = 301
)

// AVPs of 3GPP (TS 29.468 6.4 and 6.5).
const (
	avpSupportedFeatures       = 628
	avpFeatureListID           = 629
	avpFeatureList             = 630
	avpTMGI                    = 900
	avpStartStopIndication     = 902
	avpServiceArea             = 903
	avpFlowIdentifier          = 920
	avpRestartCounter          = 932
	avpQoSInformation          = 1016
	avpQoSClassIdentifier      = 1028
	avpBMSCAddress             = 3500
	avpBMSCPort                = 3501
	avpBearerEvent             = 3502
	avpBearerEventNotification = 3503
	avpBearerRequest           = 3504
	avpBearerResponse          = 3505
	avpBearerResult            = 3506
	avpAllocationRequest       = 3509
	avpAllocationResponse      = 3510
	avpDeallocationRequest     = 3512
	avpDeallocationResponse    = 3513
	avpTMGIExpiry              = 3515
	avpTMGINumber              = 3516
)

// vendorFlag marks an AVP as 3GPP's, and not as mandatory.
const vendorFlag = 0x80

// Parts of a GCS-Action-Request.
var (
	allocateOneTMGI = wire.VendorAVP(avpAllocationRequest, wire.VendorAVP(avpTMGINumber, wire.Number(1)))
	releaseAllTMGIs = wire.VendorAVP(avpDeallocationRequest)
	// activateVoice starts a bearer with QCI 65 in SAI 1.
	activateVoice = wire.VendorAVP(avpBearerRequest,
		wire.VendorAVP(avpStartStopIndication, wire.Number(0)),
		wire.VendorAVP(avpQoSInformation, wire.VendorAVP(avpQoSClassIdentifier, wire.Number(65))),
		wire.VendorAVP(avpServiceArea, wire.AVPs{0, 0, 1}),
	)
	heartbeatFeature = wire.AVP(avpSupportedFeatures, vendorFlag,
		wire.Base(avpVendorID, wire.Number(wire.Vendor)),
		wire.AVP(avpFeatureListID, vendorFlag, wire.Number(1)),
		wire.AVP(avpFeatureList, vendorFlag, wire.Number(1)),
	)
)

func restartCounter(counter uint32) wire.AVPs {
	return wire.AVP(avpRestartCounter, vendorFlag, wire.Number(counter))
}

func routeRecord(host string) wire.AVPs {
	return wire.Base(avpRouteRecord, wire.AVPs(host))
}

func destinationHost(host string) wire.AVPs {
	return wire.Base(avpDestinationHost, wire.AVPs(host))
}

// drmp gives a request a priority, from 0 for the highest to 15 for the lowest (RFC 7944).
func drmp(priority uint32) wire.AVPs {
	return wire.AVP(avpDRMP, 0, wire.Number(priority))
}

// peersWithAgents is a value of diameter.peers: two agents, a direct AS, and two that are behind agents.
const peersWithAgents = `
- {host: dra.example.net, from: [$AS], agent: true}
- {host: dra2.example.net, from: [$AS], agent: true}
- {host: as1.example.net, from: [$AS]}
- {host: as2.example.net, via: [DRA.example.net, dra2.example.net], media_from: [$AS]}
- {host: as3.example.net, via: [dra2.example.net], media_from: [$AS]}`

// directPeer is an item of diameter.peers, for an AS on the lab's AS host.
func directPeer(host string) string {
	return fmt.Sprintf("{host: %s, from: [$AS]}", host)
}

// connectRaw connects a peer whose messages the test writes byte by byte.
func (r *rig) connectRaw(host string) *wire.Peer {
	r.Helper()
	peer := wire.NewPeer(r, r.dialMB2())
	peer.Expect(resultSuccess, wire.CER(host))
	return peer
}

func (r *rig) expectUnknownPeer(host string) {
	r.Helper()
	peer := wire.NewPeer(r, r.dialMB2())
	peer.Expect(resultUnknownPeer, wire.CER(host))
}

func (r *rig) dialMB2() net.Conn {
	r.Helper()
	conn, err := r.DialMB2(r.Context())
	check.OK(r, err)
	return conn
}

// dialMB2WithTLS connects with a certificate for a host.
func (r *rig) dialMB2WithTLS(authority *pki.Authority, host string) *tls.Conn {
	config := authority.Config(host)
	config.ServerName = lab.GatewayHost
	return tls.Client(r.dialMB2(), config)
}
