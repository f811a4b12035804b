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

const application = 16777292

// action is an MBMS-StartStop-Indication.
type action uint32

const (
	start action = iota
	stop
	update
	heartbeat
)

func (a action) String() string { return [...]string{"start", "stop", "update", "heartbeat"}[a] }

// Values and bits of AVPs.
const (
	accessEUTRAN     = 1
	portRequired     = 1
	unicast          = 0
	reestablishment  = 1 << 0
	userPlaneFailure = 1 << 0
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

// answer is what a Re-Auth-Answer tells.
type answer struct {
	counter *uint32
	// tunnel is where the gateway takes media, or else noTunnel says what is wrong with it.
	tunnel   netip.AddrPort
	noTunnel error
}

func readAnswer(body []byte) (a answer) {
	g := dictionary().Decode(body, false)
	a.counter = readCounter(g)
	v4 := g.Get(avpAddress)
	v6 := g.Get(avpAddress6)
	port := []byte(g.Get(avpPort).Text())
	addr, _ := netip.AddrFromSlice(v6.Bytes(16))
	if v4.IsSet() {
		addr, _ = netip.AddrFromSlice(v4.Bytes(4))
	}
	// TS 29.061 gives the port no length, so it may be written as an Unsigned32.
	if len(port) == 4 && binary.BigEndian.Uint16(port) == 0 {
		port = port[2:]
	}
	addr = addr.Unmap()
	switch {
	case g.Err() != nil:
		a.noTunnel = errors.New(g.Err().Error()) // Not wrapped: the result code would seem the gateway's.
	case !addr.IsValid():
		a.noTunnel = errors.New("it has no MBMS-GGSN-Address; only unicast SGi-mb is supported")
	case !addr.IsGlobalUnicast() && !addr.IsLoopback():
		a.noTunnel = fmt.Errorf("%s is not the address of one host", addr)
	case len(port) != 2 || binary.BigEndian.Uint16(port) == 0:
		a.noTunnel = errors.New("it has no MBMS-GW-UDP-Port of two octets, from 1 to 65535")
	default:
		a.tunnel = netip.AddrPortFrom(addr, binary.BigEndian.Uint16(port))
	}
	return a
}

func readCounter(g diameter.Group) *uint32 {
	v := g.Get(mbms.RestartCounter)
	if v.IsSet() {
		return new(v.Uint32())
	}
	return nil
}

// request is what a gateway may send: a heartbeat, or the end of a session.
type request struct {
	session string
	from    diameter.Identity
	counter *uint32
	noMedia bool
}

func readRequest(command uint32, m *diameter.Message) (r request, err error) {
	if command != diameter.ReAuth && command != diameter.SessionTermination {
		return r, diameter.Errorf(diameter.CommandUnsupported, "command %d is not supported", command)
	}
	if r.session, r.from, err = m.Session(command); err != nil {
		return r, err
	}
	g := dictionary().Decode(m.Body, true)
	r.counter, r.noMedia = readCounter(g), g.Get(avpDiagnostic).Uint32()&userPlaneFailure != 0
	if command == diameter.ReAuth {
		g.Need(mbms.Action).Between(uint32(heartbeat), uint32(heartbeat))
	}
	return r, g.Err()
}
