package dataplane_test

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

func cpuTime() time.Duration {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage) // It fails only for a bad argument.
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

const (
	idleBearers  = 10000
	idleSequence = 80 * time.Millisecond
	closingSize  = 18
)

// BenchmarkIdleSYNC gives the CPU that 10,000 silent bearers take, with the kernel's work up to
// a veth's far end. Each has a port of its own there, as at an MBMS-GW. An operation is one second.
// The first case is the baseline: the same datagrams, ready made, by sendmmsg on one socket.
func BenchmarkIdleSYNC(b *testing.B) {
	self, err := netlab.Self()
	need.Met(b, "network namespaces", err)
	check.Close(b, self)
	site := check.Close(b, check.Must(netlab.NewHost()))
	near := netlab.End{Host: self, Name: "lte", Addrs: []string{"198.51.100.1/24"}}
	check.OK(b, netlab.Connect(near, netlab.End{Host: site, Name: "eth0"}))
	link := check.Must(self.Netlink.LinkByName("lte"))
	defer func() { check.OK(b, self.Netlink.LinkDel(link)) }()

	// The far end counts frames for this address, and then drops them as another host's.
	from := addr("198.51.100.1")
	to := addr("198.51.100.2")
	check.OK(b, self.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex:    link.Attrs().Index,
		IP:           to.AsSlice(),
		HardwareAddr: []byte{2, 0, 0, 0, 0, 1},
		State:        netlink.NUD_PERMANENT,
	}))

	var baseline float64
	run := func(name string, start func(*testing.B)) {
		b.Run(name, func(b *testing.B) {
			start(b)
			cost := measureCostPerPDU(b, site)
			if name == "baseline" {
				baseline = cost
			} else if baseline > 0 {
				b.ReportMetric(cost/baseline, "x-baseline")
			}
		})
	}
	run("baseline", func(b *testing.B) { sendBare(b, to, 1) })
	run("timer-each", func(b *testing.B) { sendBare(b, to, idleBearers) })
	for _, sequence := range []time.Duration{idleSequence, 4 * idleSequence} {
		run(fmt.Sprint("msfu-", sequence), func(b *testing.B) { startIdleBearers(b, from, to, sequence) })
	}
}

// measureCostPerPDU reports what the process spends while PDUs reach a site, and returns the nanoseconds for each.
func measureCostPerPDU(b *testing.B, site *netlab.Host) float64 {
	arrived := func() float64 {
		link := check.Must(site.Netlink.LinkByName("eth0"))
		return float64(link.Attrs().Statistics.RxPackets)
	}
	time.Sleep(time.Second)
	cpuBefore := cpuTime()
	pdusBefore := arrived()
	for b.Loop() {
		time.Sleep(time.Second)
	}
	cpu := cpuTime() - cpuBefore
	pdus := arrived() - pdusBefore

	b.ReportMetric(100*cpu.Seconds()/b.Elapsed().Seconds(), "%core")
	b.ReportMetric(pdus/b.Elapsed().Seconds(), "PDUs/s")
	b.ReportMetric(float64(cpu)/pdus, "ns/PDU")
	return float64(cpu) / pdus
}

func startIdleBearers(b *testing.B, from, to netip.Addr, sequence time.Duration) {
	engine, err := dataplane.Open(dataplane.Options{
		Kind:  dataplane.Socket,
		Addr:  from,
		Ports: [2]uint16{port, port + idleBearers - 1},
		Log:   slog.New(slog.DiscardHandler),
	})
	check.OK(b, err)
	check.Close(b, engine)
	for n := range uint16(idleBearers) {
		leg := dataplane.Leg{Tunnel: netip.AddrPortFrom(to, port+n), SYNC: processing.SYNC{Sequence: sequence}}
		check.OK(b, engine.Put(port+n, bearer(leg)))
	}
}

// sendBare sends as many datagrams as the idle bearers do, shared among some timers.
func sendBare(b *testing.B, to netip.Addr, timers int) {
	udp := check.Close(b, check.Must(net.ListenUDP("udp4", nil)))
	conn := ipv4.NewPacketConn(udp)
	var all []ipv4.Message
	for n := range uint16(idleBearers) {
		all = append(all, ipv4.Message{
			Buffers: [][]byte{make([]byte, closingSize)},
			Addr:    net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, port+n)),
		})
	}

	var senders sync.WaitGroup
	b.Cleanup(senders.Wait)
	for share := range slices.Chunk(all, idleBearers/timers) {
		senders.Go(func() { sendEachSequence(b, conn, share) })
	}
}

// sendEachSequence sends the same messages again and again, until the benchmark ends.
func sendEachSequence(b *testing.B, conn *ipv4.PacketConn, messages []ipv4.Message) {
	ctx := b.Context()
	tick := time.Tick(idleSequence)
	for ctx.Err() == nil {
		for batch := range slices.Chunk(messages, 64) {
			if _, err := conn.WriteBatch(batch, 0); err != nil {
				b.Error(err)
				return
			}
		}
		<-tick
	}
}
