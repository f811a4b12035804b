package msfctl

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/pion/rtp"
	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

const (
	rtpHeaderSize = 12
	// maxRTPSize leaves room for the inner and outer headers of IPv6 in one datagram.
	maxRTPSize = 65000
)

// rtpStream is a stream of RTP packets, each inside an IP packet as MB2-U carries it.
type rtpStream struct {
	// to is the bearer's MB2-U address.
	to netip.AddrPort
	// source and group are the addresses of the inner packet.
	source   netip.Addr
	group    netip.AddrPort
	count    int
	size     int
	interval time.Duration
}

// sendResult counts what was sent. Bytes counts the MB2-U payloads, as the gateway does.
type sendResult struct {
	Address netip.AddrPort `json:"address"`
	Packets int            `json:"packets"`
	Bytes   int            `json:"bytes"`
}

func (m *mb2Tool) sendCommand() *cobra.Command {
	// The defaults are the packet size and interval of AMR-WB at 23.85 kbit/s.
	stream := rtpStream{
		group:    netip.MustParseAddrPort("239.1.1.1:5004"),
		count:    50,
		size:     73,
		interval: 20 * time.Millisecond,
	}
	cmd := &cobra.Command{
		Use:               "send ADDRESS",
		Short:             "Send test media to the address that an activation gave",
		ValidArgsFunction: cobra.NoFileCompletions,
		Long: "Send sends RTP packets of zeros, each in an IP packet, as MB2-U carries them. UDP does not\n" +
			"confirm delivery, so use msfctl diagnose, or count at the receiver.",
		Args: positionalArgs(1, parsedValue(&stream.to, config.AddrPort)),
	}
	flags := cmd.Flags()
	flags.Var(parsedValue(&stream.count, config.Number(1, 1_000_000)), "count", "send `N` packets")
	flags.Var(parsedValue(&stream.interval, config.Duration(100*time.Microsecond, time.Minute)), "interval",
		"the `DURATION` between packets")
	flags.Var(parsedValue(&stream.size, config.Number(rtpHeaderSize, maxRTPSize)), "size",
		"the `BYTES` of each RTP packet")
	flags.Var(parsedValue(&stream.group, parseGroup), "group", "the inner destination, an `ADDRESS:PORT`")
	flags.Var(parsedValue(&stream.source, config.Addr), "source", "the inner source `ADDRESS`, by default the sender's")

	cmd.RunE = daemon.Action(func(cmd *cobra.Command) error {
		sent, err := stream.run(cmd.Context(), m.localAddr)
		if errors.Is(err, syscall.ECONNREFUSED) {
			err = fmt.Errorf("no bearer is at %s", stream.to)
		}
		if err != nil {
			return fmt.Errorf("stopped after %d packets: %w", sent.Packets, err)
		}
		text := sentence("Sent %d packets, %d bytes, to %s.", sent.Packets, sent.Bytes, stream.to)
		return printResult(m.tool, cmd, sent, text)
	})
	return cmd
}

func (s rtpStream) run(ctx context.Context, localAddr netip.Addr) (sendResult, error) {
	sent := sendResult{Address: s.to}
	from := net.UDPAddrFromAddrPort(netip.AddrPortFrom(localAddr, 0))
	conn, err := net.DialUDP("udp", from, net.UDPAddrFromAddrPort(s.to))
	if err != nil {
		return sent, err
	}
	defer conn.Close()

	local, ok := conn.LocalAddr().(*net.UDPAddr)
	if ok && !s.source.IsValid() {
		s.source = local.AddrPort().Addr().Unmap()
	}
	if s.source.Is4() != s.group.Addr().Is4() {
		return sent, fmt.Errorf("the inner source %s and the group %s differ in IP version; give --source or --group",
			s.source, s.group.Addr())
	}

	// A ticker skips the ticks that a stall has missed. Catching up would send a burst above the bearer's rate.
	ticker := time.NewTicker(s.interval)
	defer ticker.Stop()
	ssrc := rand.Uint32()
	for {
		packet, err := s.packet(sent.Packets, ssrc)
		if err != nil {
			return sent, err
		}
		if _, err := conn.Write(packet); err != nil {
			return sent, err
		}
		sent.Packets++
		sent.Bytes += len(packet)
		if sent.Packets == s.count {
			return sent, nil
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return sent, context.Cause(ctx)
		}
	}
}

// packet returns the inner IP packet with a sequence number.
func (s rtpStream) packet(sequence int, ssrc uint32) ([]byte, error) {
	const (
		payloadType = 97
		clockRate   = 16000
	)
	ticksPerPacket := int64(s.interval * clockRate / time.Second)
	header := rtp.Header{
		Version:        2,
		Marker:         sequence == 0,
		PayloadType:    payloadType,
		SequenceNumber: uint16(sequence),
		Timestamp:      uint32(int64(sequence) * ticksPerPacket),
		SSRC:           ssrc,
	}
	payload, err := rtp.Packet{Header: header, Payload: make([]byte, s.size-rtpHeaderSize)}.Marshal()
	if err != nil {
		return nil, err
	}

	ip := s.ipHeader(sequence)
	port := layers.UDPPort(s.group.Port())
	udp := &layers.UDP{SrcPort: port, DstPort: port}
	if err := udp.SetNetworkLayerForChecksum(ip); err != nil {
		return nil, err
	}
	buffer := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	err = gopacket.SerializeLayers(buffer, options, ip, udp, gopacket.Payload(payload))
	return buffer.Bytes(), err
}

// ipLayer is an IPv4 or IPv6 header.
type ipLayer interface {
	gopacket.NetworkLayer
	gopacket.SerializableLayer
}

func (s rtpStream) ipHeader(sequence int) ipLayer {
	const ttl = 64
	source := s.source.AsSlice()
	group := s.group.Addr().AsSlice()
	if s.source.Is4() {
		return &layers.IPv4{
			Version:  4,
			Id:       uint16(sequence),
			TTL:      ttl,
			Protocol: layers.IPProtocolUDP,
			SrcIP:    source,
			DstIP:    group,
		}
	}
	return &layers.IPv6{Version: 6, HopLimit: ttl, NextHeader: layers.IPProtocolUDP, SrcIP: source, DstIP: group}
}

func parseGroup(text string) (netip.AddrPort, error) {
	group, err := netip.ParseAddrPort(text)
	if err != nil || group.Port() == 0 {
		return group, errors.New("want an address and a port, such as 239.1.1.1:5004 or [ff3e::1]:5004")
	}
	return group, nil
}
