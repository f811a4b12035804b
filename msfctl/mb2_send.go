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
	rtpHeader = 12
	// maxSize leaves room for the inner and outer headers of IPv6 in one datagram.
	maxSize = 65000
)

// talk is a stream of RTP packets, each inside an IP packet as MB2-U carries it.
type talk struct {
	to, group   netip.AddrPort
	source      netip.Addr
	count, size int
	interval    time.Duration
}

// talked is what a talk came to. Bytes counts the MB2-U payloads, as the gateway does.
type talked struct {
	Address netip.AddrPort `json:"address"`
	Packets int            `json:"packets"`
	Bytes   int            `json:"bytes"`
}

func (s *server) send() *cobra.Command {
	// The size and pace of AMR-WB at 23.85 kbit/s.
	k := talk{group: netip.MustParseAddrPort("239.1.1.1:5004"), count: 50, size: 73, interval: 20 * time.Millisecond}
	cmd := &cobra.Command{
		Use: "send ADDRESS", Short: "Send test media to the address that an activation gave", ValidArgsFunction: cobra.NoFileCompletions,
		Long: "Send sends RTP packets of zeros, each in an IP packet, as MB2-U has it. UDP gives no\n" +
			"receipt: see msfctl diagnose, or count at the receiver.",
		Args: arguments(1, parsed(&k.to, config.AddrPort)),
	}
	flags := cmd.Flags()
	flags.Var(parsed(&k.count, config.Number(1, 1_000_000)), "count", "send `N` packets")
	flags.Var(parsed(&k.interval, config.Duration(100*time.Microsecond, time.Minute)), "interval", "the `TIME` between them")
	flags.Var(parsed(&k.size, config.Number(rtpHeader, maxSize)), "size", "the `BYTES` of each RTP packet")
	flags.Var(parsed(&k.group, parseGroup), "group", "the inner destination, an `ADDRESS:PORT`")
	flags.Var(parsed(&k.source, config.Addr), "source", "the inner source `ADDRESS`, by default the sender's")
	cmd.RunE = daemon.Action(func(cmd *cobra.Command) error {
		done, err := k.run(cmd.Context(), s.from)
		if errors.Is(err, syscall.ECONNREFUSED) {
			err = fmt.Errorf("no bearer is at %s", k.to)
		}
		if err != nil {
			return fmt.Errorf("stopped after %d packets: %w", done.Packets, err)
		}
		return show(s.tool, cmd, done, table{{fmt.Sprintf("Sent %d packets, %d bytes, to %s.", done.Packets, done.Bytes, k.to)}})
	})
	return cmd
}

func (k talk) run(ctx context.Context, from netip.Addr) (talked, error) {
	done := talked{Address: k.to}
	conn, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(from, 0)), net.UDPAddrFromAddrPort(k.to))
	if err != nil {
		return done, err
	}
	defer conn.Close()
	local, ok := conn.LocalAddr().(*net.UDPAddr)
	if ok && !k.source.IsValid() {
		k.source = local.AddrPort().Addr().Unmap()
	}
	if k.source.Is4() != k.group.Addr().Is4() {
		return done, fmt.Errorf("the inner source %s and the group %s differ in IP version; give --source or --group", k.source, k.group.Addr())
	}
	// A ticker drops the ticks that a stall misses, where catching up would be a burst over the bearer's rate.
	pace := time.NewTicker(k.interval)
	ssrc := rand.Uint32()
	defer pace.Stop()
	for {
		packet, err := k.packet(done.Packets, ssrc)
		if err == nil {
			_, err = conn.Write(packet)
		}
		if err != nil {
			return done, err
		}
		done.Packets = done.Packets + 1
		done.Bytes = done.Bytes + len(packet)
		if done.Packets == k.count {
			return done, nil
		}
		select {
		case <-pace.C:
		case <-ctx.Done():
			return done, context.Cause(ctx)
		}
	}
}

func (k talk) packet(n int, ssrc uint32) ([]byte, error) {
	const payloadType, clockRate, ttl = 97, 16000, 64
	stamp := uint32(int64(n) * int64(k.interval*clockRate/time.Second))
	voice, err := rtp.Packet{
		Header:  rtp.Header{Version: 2, Marker: n == 0, PayloadType: payloadType, SequenceNumber: uint16(n), Timestamp: stamp, SSRC: ssrc},
		Payload: make([]byte, k.size-rtpHeader),
	}.Marshal()
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, HopLimit: ttl, NextHeader: layers.IPProtocolUDP, SrcIP: k.source.AsSlice(), DstIP: k.group.Addr().AsSlice()}
	if k.source.Is4() {
		ip = &layers.IPv4{Version: 4, Id: uint16(n), TTL: ttl, Protocol: layers.IPProtocolUDP, SrcIP: k.source.AsSlice(), DstIP: k.group.Addr().AsSlice()}
	}
	udp := &layers.UDP{SrcPort: layers.UDPPort(k.group.Port()), DstPort: layers.UDPPort(k.group.Port())}
	buffer := gopacket.NewSerializeBuffer()
	if err = errors.Join(err, udp.SetNetworkLayerForChecksum(ip)); err == nil {
		err = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(voice))
	}
	return buffer.Bytes(), err
}

func parseGroup(text string) (netip.AddrPort, error) {
	group, err := netip.ParseAddrPort(text)
	if err != nil || group.Port() == 0 {
		return group, errors.New("want an address and a port, such as 239.1.1.1:5004 or [ff3e::1]:5004")
	}
	return group, nil
}
