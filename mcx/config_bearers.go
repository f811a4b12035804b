package mcx

import (
	"encoding/hex"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/mcx/internal/gateway"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxBearers = 64
	// maxSubchannels is within the 32 flows that a gateway compresses.
	maxSubchannels = 30
	// callBitrate is AMR-WB at its highest rate, with its headers and its Maps.
	callBitrate = 48_000
	// maxPort suits clients that read a port as a signed number.
	maxPort = 32_000
)

// These say how far from a bearer's port, which is that of its general purpose subchannel, the
// repair flow's port and the first call's port are.
const (
	repairOffset = 2
	callsOffset  = 4
)

// bearerConfig is a bearer as it is asked for, and as it is announced if all is granted.
type bearerConfig struct {
	request mb2.BearerRequest
	server.Bearer
	sharing
}

// granted returns the bearer that the gateway has given.
func (b bearerConfig) granted(g *gateway.Grant) server.Bearer {
	up := b.Bearer
	up.TMGI = g.TMGI
	up.To = g.To
	up.Unconfirmed = g.Unconfirmed
	up.SAIs = g.Request.SAIs
	up.QCI = g.Request.QoS.QCI
	if !g.ROHC {
		up.ROHC = nil
	}
	if !g.FEC {
		up.FEC = nil
	}
	return up
}

func (s *serverConfig) readBearers(list config.Node) config.Unique[string] {
	names := config.Unique[string]{}
	addresses := config.Unique[netip.Addr]{}
	s.bearers = map[string]bearerConfig{}
	for _, item := range list.List(maxBearers) {
		b := s.readBearer(item.Section(), names, addresses)
		s.bearers[b.Name] = b
	}
	return names
}

func (s *serverConfig) readBearer(
	section *config.Section, names config.Unique[string], addresses config.Unique[netip.Addr],
) bearerConfig {
	var b bearerConfig
	b.Name = distinct(section.Need("name"), parseName, same, names)
	b.request.SAIs = config.Values(section.Need("sais"), maxSAIs, parseSAI)
	b.request.QoS = readQoS(section)

	address := distinct(section.Need("address"), s.sameFamily(parseGroupAddr), same, addresses)
	port := config.Value(section.Get("port"), config.Number[uint16](1024, maxPort), 5000)
	b.GPMS = netip.AddrPortFrom(address, port)

	guaranteed := uint64(b.request.QoS.GuaranteedBitrate)
	b.share = s.readShare(section.Get("share"), guaranteed)
	fitting := min(int((guaranteed-b.share)/callBitrate), maxSubchannels)
	if b.share == 0 {
		fitting = max(fitting, 1)
	}
	subchannels := config.Value(section.Get("subchannels"), config.Number(1, maxSubchannels), fitting)
	b.Ports = evenPorts(port+callsOffset, subchannels)

	b.Frequency = config.Value(section.Get("frequency"), config.Number[uint64](1, math.MaxUint32), 0)
	if config.Value(section.Get("rohc"), config.Bool, false) {
		b.requestROHC()
	}
	if config.Value(section.Get("fec"), config.Bool, false) {
		b.requestFEC(s.Source)
	}
	b.readMBS(section.Get("mbs").Section())
	s.readSharing(section, &b)
	return b
}

func parseGroupAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	isPlainGroup := addr.IsMulticast() && !addr.Is4In6() && addr.Zone() == ""
	if err != nil || !isPlainGroup {
		return netip.Addr{}, fmt.Errorf("%.80q is not a multicast address, such as 239.1.1.1", text)
	}
	return addr, nil
}

func parseBitrate(text string) (uint64, error) {
	rate, err := config.Bitrate(text)
	if err == nil && (rate < 8000 || rate > math.MaxUint32) {
		err = fmt.Errorf("%s is not from 8 kbit/s to 4 Gbit/s", text)
	}
	return rate, err
}

func readQoS(s *config.Section) *mb2.QoS {
	rate := uint32(config.Value(s.Get("bitrate"), parseBitrate, 64_000))
	return &mb2.QoS{
		QCI:               config.Value(s.Get("qci"), config.Number[uint8](1, 254), 65),
		GuaranteedBitrate: rate,
		MaxBitrate:        rate,
		Priority:          config.Value(s.Get("priority"), config.Number[uint8](1, 15), 5),
		MayPreempt:        config.Value(s.Get("may_preempt"), config.Bool, true),
		Protected:         config.Value(s.Get("protected"), config.Bool, true),
	}
}

// requestROHC adds header compression to the request and to the announcement.
func (b *bearerConfig) requestROHC() {
	callPorts := 2 * uint16(len(b.Ports))
	firstCall := b.GPMS.Port() + callsOffset
	calls := fmt.Sprintf("permit out 17 from any to %s %d-%d", b.GPMS.Addr(), firstCall, firstCall+callPorts-1)

	// Each call keeps a context, and so does what goes uncompressed.
	b.ROHC = &usage.ROHC{MaxCID: max(15, callPorts+2)}
	// An MCPTT client has no profile for plain UDP (TS 24.380 10.4.1), so only the calls are listed. That text
	// names RTP's profile 0x0101, but TS 29.468 6.4.30 lets a server ask only for 1 and 2.
	const profileRTP = 1
	b.request.ROHC = []mb2.ROHCRequest{{Flows: []string{calls}, Profile: profileRTP, FullHeaderPeriod: 1}}
	b.request.ROHCMaxCID = new(uint32(b.ROHC.MaxCID))
}

// requestFEC adds repair of the calls to the request and to the announcement.
func (b *bearerConfig) requestFEC(source netip.Addr) {
	group := b.GPMS.Addr()
	b.FEC = &subchannel.FEC{
		SymbolSize: 16,
		MaxSymbols: 256,
		Window:     200 * time.Millisecond,
		Repair:     netip.AddrPortFrom(group, b.GPMS.Port()+repairOffset),
	}
	for i, port := range b.Ports {
		b.FEC.Flows = append(b.FEC.Flows, subchannel.Flow{ID: uint8(i + 1), Address: netip.AddrPortFrom(group, port)})
	}

	gpms := subchannel.Line{Kind: subchannel.Application, Address: b.GPMS}
	request := subchannel.Description{Origin: source, Lines: []subchannel.Line{gpms}, FEC: b.FEC}
	// Only a wrong address can make this fail, and that is reported as a mistake in the file.
	b.request.FEC, _ = request.Marshal()
}

func (b *bearerConfig) readMBS(s *config.Section) {
	mode := config.Value(s.Get("mode"), config.OneOf("broadcast", "multicast"), "broadcast")
	b.Session = usage.Session{
		Multicast:  mode == "multicast",
		ReportJoin: mode == "multicast",
		Group:      config.Value(s.Get("group_id"), parseGroupNumber, ""),
		DNN:        config.Value(s.Get("dnn"), config.HostName, ""),
		Slice:      config.Value(s.Get("snssai"), parseName, ""),
		Areas:      config.Values(s.Get("areas"), maxSAIs, parseMBSArea),
		FSAs:       config.Values(s.Get("fsas"), maxSAIs, parseFSA),
	}
	b.LTE = config.Value(s.Get("lte"), config.Bool, false)
	b.Alternatives = config.Values(s.Get("alternative_tmgis"), maxSAIs, tmgimap.Parse)
	if b.Alternatives != nil && !b.LTE {
		s.Get("alternative_tmgis").Fail("these belong to the LTE bearer, so they need lte: true")
	}
}

// parseGroupNumber reads an MC service group ID, which TS 24.379 F.2A.2 types as an integer.
func parseGroupNumber(text string) (string, error) {
	id, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return "", fmt.Errorf("%.80q is not a number, and a 5G announcement can hold no other group ID", text)
	}
	return strconv.FormatUint(id, 10), nil
}

func parseMBSArea(text string) (string, error) {
	octets, err := hex.DecodeString(text)
	if err != nil || len(octets) > 16 {
		return "", fmt.Errorf("%.80q is not 1 to 16 octets in hex, such as 0001", text)
	}
	return strings.ToUpper(text), nil
}

func parseFSA(text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 16, 24)
	if err != nil {
		return 0, fmt.Errorf("%.80q is not an ID of up to 6 hex digits", text)
	}
	return uint32(id), nil
}
