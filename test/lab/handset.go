package lab

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane/fec"
	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// RepairPort is the inner UDP port of the lab's repair flow.
const RepairPort = 5006

// The FEC parameters, which the FEC-OTI-extension in [FECRequest] encodes.
const (
	symbolSize = 16
	maxSymbols = 256
)

// FECRequest describes FEC for the lab's voice, in the vocabulary of MBMS.
func FECRequest(window time.Duration) []byte {
	return fmt.Appendf(nil, `v=0
o=- 1 1 IN IP4 %[1]s
s=-
c=IN IP4 %[2]s
t=0 0
a=FEC-declaration:0 encoding-id=1
a=FEC-OTI-extension:0 ABABAA==
a=mbms-repair:0 min-buffer-time=%[3]d
m=audio %[4]d UDP/MBMS-FEC/RTP/AVP 97
a=FEC:0
m=application %[5]d UDP/MBMS-REPAIR *
a=FEC:0
a=mbms-flowid:1=%[2]s/%[4]d
`, Announced().Source, Announced().Group, window.Milliseconds(), MediaPort, RepairPort)
}

// ROHCRequests asks for the lab's voice and its repair flow to be compressed.
func ROHCRequests() []mb2.ROHCRequest {
	flow := func(port int) []string {
		return []string{fmt.Sprintf("permit out 17 from any to %s %d", Announced().Group, port)}
	}
	return []mb2.ROHCRequest{
		{Flows: flow(MediaPort), Profile: 1, FullHeaderPeriod: 1},
		{Flows: flow(RepairPort), Profile: 2, FullHeaderPeriod: 1},
	}
}

// Handset is the receiving side of ROHC and FEC, at the far end of a link that may lose packets.
type Handset struct {
	// ROHC and FEC say what the bearer has.
	ROHC, FEC bool
	// Loss is the share of the packets that the link loses, the same ones in each run.
	Loss float64

	mu           sync.Mutex
	random       *rand.Rand
	decompressor *rohc.Decompressor
	decoder      *fec.Decoder
	heard        map[int]bool
	report       Reception
}

// Reception counts what a [Handset] has received.
type Reception struct {
	// Packets and Bytes count what was sent over the link, and Lost the packets that it lost.
	Packets, Bytes, Lost int
	// Sources counts the voice packets that arrived, and HeaderBytes their IP, UDP and RTP headers.
	Sources, HeaderBytes int
	// Heard counts the different voice packets that were intact, of which
	// FEC recovered some. Wrong counts the damaged and the repeated ones.
	Heard, Recovered, Wrong int
}

// Listen has the handset take the tunnel to a port of a site.
func (h *Handset) Listen(site Node, port uint16) (*Receiver, error) {
	var err error
	h.random = rand.New(rand.NewPCG(1, 1))
	h.heard = map[int]bool{}
	h.decompressor, err = rohc.NewDecompressor(15)
	if err != nil {
		return nil, err
	}
	h.decoder, err = fec.NewDecoder(fec.Params{SymbolSize: symbolSize, MaxSymbols: maxSymbols})
	if err != nil {
		return nil, err
	}
	conn, err := site.ListenUDP(netip.AddrPortFrom(site.Addr, port))
	if err != nil {
		return nil, err
	}
	return Receive(conn, func(datagram []byte) (int, bool) {
		h.receive(datagram)
		return 0, false
	}), nil
}

// Reception returns the counts so far.
func (h *Handset) Reception() Reception {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.report
}

func (h *Handset) receive(datagram []byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.report.Packets++
	h.report.Bytes += len(datagram)
	if h.random.Float64() < h.Loss {
		h.report.Lost++
		return
	}

	packet := datagram
	if h.ROHC {
		var err error
		packet, err = h.decompressor.Decompress(nil, datagram)
		if err != nil {
			return // The decompressor waits for a full header.
		}
	}

	udp, ok := checkedUDP(packet)
	switch {
	case !ok:
		h.report.Wrong++
	case h.FEC && udp.DstPort == RepairPort:
		if err := h.decoder.Repair(udp.Payload, h.playRecovered); err != nil {
			h.report.Wrong++
		}
	default:
		h.receiveSource(udp.Payload, len(datagram))
	}
}

// receiveSource takes the UDP payload of a voice packet that had linkBytes on the link.
func (h *Handset) receiveSource(payload []byte, linkBytes int) {
	const rtpHeader = 12
	h.report.Sources++
	h.report.HeaderBytes += linkBytes - (len(payload) - rtpHeader)
	if h.FEC {
		var err error
		payload, err = h.decoder.Source(1, payload, h.playRecovered)
		if err != nil {
			return
		}
	}
	h.play(payload)
}

func (h *Handset) playRecovered(_ uint8, rtp []byte) {
	h.report.Recovered++
	h.play(rtp)
}

// checkedUDP decodes an IPv4 packet, and reports whether it is UDP with correct checksums.
func checkedUDP(packet []byte) (*layers.UDP, bool) {
	p := gopacket.NewPacket(packet, layers.LayerTypeIPv4, gopacket.NoCopy)
	udp, ok := p.TransportLayer().(*layers.UDP)
	if !ok || udp.SetNetworkLayerForChecksum(p.NetworkLayer()) != nil {
		return nil, false
	}
	err, mismatches := p.VerifyChecksums()
	return udp, err == nil && len(mismatches) == 0
}

func (h *Handset) play(rtp []byte) {
	n, intact := checkVoice(rtp)
	if intact && !h.heard[n] {
		h.heard[n] = true
		h.report.Heard++
	} else {
		h.report.Wrong++
	}
}
