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

// Values and bits of AVPs.
const (
	accessEUTRAN               = 1
	portRequired               = 1
	dataModeUnicast            = 0
	flagReestablishment        = 1 << 0
	diagnosticUserPlaneFailure = 1 << 0
)

var (
	avpMME           = mbms.Mandatory("3GPP-SGSN-Address", 6, diameter.Octets)
	avpMME6          = mbms.Mandatory("3GPP-SGSN-IPv6-Address", 15, diameter.Octets)
	avpTimeToData    = mbms.Mandatory("MBMS-Time-To-Data-Transfer", 911, diameter.Octets)
	avpDataMode      = mbms.Optional("MBMS-User-Data-Mode-Indication", 915, diameter.Uint32)
	avpAddress       = mbms.Mandatory("MBMS-GGSN-Address", 916, diameter.Octets)
	avpAddress6      = mbms.Mandatory("MBMS-GGSN-IPv6-Address", 917, diameter.Octets)
	avpCompressed    = mbms.Optional("MBMS-HC-Indicator", 922, diameter.Uint32)
	avpAccess        = mbms.Mandatory("MBMS-Access-Indicator", 923, diameter.Uint32)
	avpPort          = mbms.Optional("MBMS-GW-UDP-Port", 927, diameter.Octets)
	avpPortIndicator = mbms.Optional("MBMS-GW-UDP-Port-Indicator", 928, diameter.Uint32)
	avpDataStart     = mbms.Optional("MBMS-Data-Transfer-Start", 929, diameter.Octets)
	avpFlags         = mbms.Optional("MBMS-Flags", 931, diameter.Uint32)
	avpDiagnostic    = mbms.Optional("Diagnostic-Info", 933, diameter.Uint32)
)

var dictionary = sync.OnceValue(func() *diameter.Dictionary {
	return diameter.NewDictionary(append(mbms.Defs(),
		avpMME, avpMME6, avpTimeToData, avpDataMode, avpAddress, avpAddress6, avpCompressed, avpAccess, avpPort,
		avpPortIndicator, avpDataStart, avpFlags, avpDiagnostic,
		// It may come with the M bit, and has no effect.
		mbms.Optional("Supported-Features", 628, diameter.Octets),
	)...)
})

// reAuthAnswer is what a Re-Auth-Answer says.
type reAuthAnswer struct {
	restartCounter *uint32
	// tunnel is where the gateway takes media, or else tunnelErr says what is wrong with it.
	tunnel    netip.AddrPort
	tunnelErr error
}

func decodeAnswer(body []byte) reAuthAnswer {
	avps := dictionary().Decode(body, false)
	answer := reAuthAnswer{restartCounter: decodeRestartCounter(avps)}
	answer.tunnel, answer.tunnelErr = decodeTunnel(avps)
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

	switch {
	case avps.Err() != nil:
		// The error is not wrapped, or its result code would be taken for the gateway's.
		return netip.AddrPort{}, errors.New(avps.Err().Error())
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

func decodeRestartCounter(avps diameter.Group) *uint32 {
	counter := avps.Get(mbms.RestartCounter)
	if !counter.IsSet() {
		return nil
	}
	return new(counter.Uint32())
}

// gatewayRequest is what a gateway may send: a heartbeat, or the termination of a session.
type gatewayRequest struct {
	sessionID        string
	origin           diameter.Identity
	restartCounter   *uint32
	userPlaneFailure bool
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
	request := gatewayRequest{
		sessionID:        sessionID,
		origin:           origin,
		restartCounter:   decodeRestartCounter(avps),
		userPlaneFailure: avps.Get(avpDiagnostic).Uint32()&diagnosticUserPlaneFailure != 0,
	}
	if command == diameter.ReAuth {
		// A gateway's Re-Auth-Request can only be a heartbeat.
		avps.Need(mbms.Action).Between(uint32(actionHeartbeat), uint32(actionHeartbeat))
	}
	return request, avps.Err()
}
