package mbmsgw

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

const sgmbApplication = 16777292

// action is an MBMS-StartStop-Indication.
type action uint32

const (
	actionStart action = iota
	actionStop
	actionUpdate
	actionHeartbeat
)

func (a action) String() string { return [...]string{"start", "stop", "update", "heartbeat"}[a] }

// avp returns the encoded AVP.
func (a action) avp() []byte { return diameter.Append(nil, mbms.Action.Uint32(uint32(a))) }

// features is the bits of Feature-List-ID 1 (TS 29.061 table 20.7.1).
type features uint32

const (
	featureHeartbeat features = 1 << iota
	featureCellList

	ourFeatures = featureHeartbeat | featureCellList
)

func (f features) has(feature features) bool { return f&feature != 0 }

// Values and bits of AVPs.
const (
	accessEUTRAN               = 1
	portRequired               = 1
	dataModeUnicast            = 0
	flagReestablishment        = 1 << 0
	diagnosticUserPlaneFailure = 1 << 0
	causeLinkBroken            = 5
	causeSessionTimeout        = 8
)

var (
	avpMME           = mbms.Mandatory("3GPP-SGSN-Address", 6, diameter.Octets)
	avpMME6          = mbms.Mandatory("3GPP-SGSN-IPv6-Address", 15, diameter.Octets)
	avpTimeToData    = mbms.Mandatory("MBMS-Time-To-Data-Transfer", 911, diameter.Octets)
	avpDataMode      = mbms.Mandatory("MBMS-User-Data-Mode-Indication", 915, diameter.Uint32)
	avpAddress       = mbms.Mandatory("MBMS-GGSN-Address", 916, diameter.Octets)
	avpAddress6      = mbms.Mandatory("MBMS-GGSN-IPv6-Address", 917, diameter.Octets)
	avpCompressed    = mbms.Mandatory("MBMS-HC-Indicator", 922, diameter.Uint32)
	avpAccess        = mbms.Mandatory("MBMS-Access-Indicator", 923, diameter.Uint32)
	avpPort          = mbms.Optional("MBMS-GW-UDP-Port", 927, diameter.Octets)
	avpPortIndicator = mbms.Optional("MBMS-GW-UDP-Port-Indicator", 928, diameter.Uint32)
	avpDataStart     = mbms.Optional("MBMS-Data-Transfer-Start", 929, diameter.Octets)
	avpDataStop      = mbms.Optional("MBMS-Data-Transfer-Stop", 930, diameter.Octets)
	avpFlags         = mbms.Optional("MBMS-Flags", 931, diameter.Uint32)
	avpDiagnostic    = mbms.Optional("Diagnostic-Info", 933, diameter.Uint32)

	avpTerminationCause = &diameter.Def{Name: "Termination-Cause", Code: 295, Kind: diameter.Uint32}
)

var dictionary = sync.OnceValue(func() *diameter.Dictionary {
	return diameter.NewDictionary(append(mbms.Defs(),
		avpMME, avpMME6, avpTimeToData, avpDataMode, avpAddress, avpAddress6, avpCompressed, avpAccess, avpPort,
		avpPortIndicator, avpDataStart, avpDataStop, avpFlags, avpDiagnostic,
	)...)
})

// reAuthAnswer is what a Re-Auth-Answer says.
type reAuthAnswer struct {
	// conn is where it came from, and restartInfo what was known of the gateway by then.
	conn        *diameter.Conn
	restartInfo diameter.RestartInfo
	// features is nil if it lists none.
	features *features
	// tunnel is where the gateway takes media, or else tunnelErr says what is wrong with it.
	tunnel    netip.AddrPort
	tunnelErr error
}

func decodeAnswer(body []byte) reAuthAnswer {
	avps := dictionary().Decode(body, false)
	var answer reAuthAnswer
	answer.tunnel, answer.tunnelErr = decodeTunnel(avps)
	answer.features = decodeFeatures(avps)
	return answer
}

func decodeTunnel(avps diameter.Group) (netip.AddrPort, error) {
	ipv4 := avps.Get(avpAddress)
	ipv6 := avps.Get(avpAddress6)
	port := decodePort([]byte(avps.Get(avpPort).Text()))
	addr, _ := netip.AddrFromSlice(ipv6.Bytes(16))
	if ipv4.IsSet() {
		addr, _ = netip.AddrFromSlice(ipv4.Bytes(4))
	}
	addr = addr.Unmap()
	mode := avps.Get(avpDataMode).Uint32()

	switch {
	case avps.Err() != nil:
		// The error is not wrapped, or its result code would be taken for the gateway's.
		return netip.AddrPort{}, errors.New(avps.Err().Error())
	case mode != dataModeUnicast:
		return netip.AddrPort{}, errors.New("it asks for multicast; only unicast SGi-mb is supported")
	case !addr.IsValid():
		return netip.AddrPort{}, errors.New("it has no MBMS-GGSN-Address; only unicast SGi-mb is supported")
	case !addr.IsGlobalUnicast() && !addr.IsLoopback():
		return netip.AddrPort{}, fmt.Errorf("%s is not the address of one host", addr)
	case port == 0:
		return netip.AddrPort{}, errors.New("it has no MBMS-GW-UDP-Port of two octets, from 1 to 65535")
	}
	return netip.AddrPortFrom(addr, port), nil
}

// decodePort returns 0 for octets that are no port.
func decodePort(octets []byte) uint16 {
	// TS 29.061 gives the port no length, so it may be written as an Unsigned32.
	if len(octets) == 4 && binary.BigEndian.Uint16(octets) == 0 {
		octets = octets[2:]
	}
	if len(octets) != 2 {
		return 0
	}
	return binary.BigEndian.Uint16(octets)
}

func decodeFeatures(avps diameter.Group) *features {
	bits, found := mbms.ReadFeatures(avps)
	if !found {
		return nil
	}
	return new(features(bits))
}

// gatewayRequest is what a gateway may send: a heartbeat, or the termination of a session.
type gatewayRequest struct {
	sessionID string
	origin    diameter.Identity
	// features is nil if it lists none.
	features         *features
	userPlaneFailure bool
	// timedOut means that the session's duration has run out.
	timedOut bool
}

func decodeRequest(command uint32, message *diameter.Message) (gatewayRequest, error) {
	if command != diameter.ReAuth && command != diameter.SessionTermination {
		return gatewayRequest{}, diameter.Errorf(diameter.CommandUnsupported, "command %d is not supported", command)
	}
	sessionID, origin, err := message.Session(command)
	if err != nil {
		return gatewayRequest{}, err
	}

	avps := dictionary().Decode(message.Body, true)
	cause := diameter.Encoded(message.Body).First(avpTerminationCause).Uint32()
	diagnostic := avps.Get(avpDiagnostic).Uint32()
	request := gatewayRequest{
		sessionID: sessionID,
		origin:    origin,
		features:  decodeFeatures(avps),
		// A gateway must give both signs (TS 29.061 clause 20.3.4), and either will do.
		userPlaneFailure: cause == causeLinkBroken || diagnostic&diagnosticUserPlaneFailure != 0,
		timedOut:         cause == causeSessionTimeout,
	}
	if command == diameter.ReAuth {
		// A gateway's Re-Auth-Request can only be a heartbeat.
		avps.Need(mbms.Action).Between(uint32(actionHeartbeat), uint32(actionHeartbeat))
	}
	return request, avps.Err()
}
