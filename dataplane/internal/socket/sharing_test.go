package socket

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

func packetOfSize(length int) []byte {
	return media.Packet(netip.MustParseAddrPort("192.0.2.1:1"), voiceFlow, media.Noise(length, 1))
}

func withFEC(symbolSize uint16) processing.Plan {
	fec := fecAndROHC().FEC
	fec.RepairPercent = processing.MaxRepairPercent
	fec.Streams[0].SymbolSize = symbolSize
	fec.Streams[0].MaxSymbols = processing.MaxBlock
	return processing.Plan{FEC: fec}
}

// flood gives so many new bearers of the greedy AS so many packets each.
func (s *steppedProcessor) flood(bearers int, with processing.Plan, packets int, packet []byte) {
	for range bearers {
		s.submit(s.bearer("greedy", with), slices.Repeat([][]byte{packet}, packets)...)
	}
}

func TestVoiceWaitsOneTimeSliceBesideAnyFlood(t *testing.T) {
	floods := map[string]func(*steppedProcessor){
		"tiny symbols":    func(s *steppedProcessor) { s.flood(8, withFEC(4), maxJobs/8, packetOfSize(1000)) },
		"large blocks":    func(s *steppedProcessor) { s.flood(8, withFEC(128), maxJobs/8, packetOfSize(100)) },
		"empty datagrams": func(s *steppedProcessor) { s.flood(8, onlyROHC(), maxJobs, nil) },
		"huge datagrams":  func(s *steppedProcessor) { s.flood(8, onlyROHC(), 64, packetOfSize(65000)) },
		"many bearers":    func(s *steppedProcessor) { s.flood(2000, onlyROHC(), 10, voice(1)) },
		"windows that end together": func(s *steppedProcessor) {
			s.flood(2000, withFEC(16), 1, voice(1))
			s.runUntilIdle()
			s.passed += time.Second
		},
		"SYNC": func(s *steppedProcessor) {
			b := *s.loop.plan.bearer
			b.Legs = []forward.Leg{{Tunnel: b.Legs[0].Tunnel, SYNC: processing.SYNC{Sequence: time.Second}}}
			for range 4000 {
				s.submit(s.planOf("greedy", b), voice(1))
			}
		},
		"copies from XDP": func(s *steppedProcessor) {
			for range 8 {
				plan := s.bearer("greedy", onlyROHC())
				for range maxJobs / 4 {
					plan.HandOver(1, voice(1), s.clock())
				}
			}
		},
	}
	for name, startFlood := range floods {
		t.Run(name, func(t *testing.T) {
			s := newLoop(t).newSteppedProcessor()
			modest := s.bearer("modest", onlyROHC())
			startFlood(s)
			for n := range 5 {
				before := s.clock()
				s.runSlice()
				s.submit(modest, voice(n))
				s.runSlice()
				check.Equal(t, "packets of voice", processedCopies(modest), uint64(n+1))
				waited := s.clock() - before
				if waited > (maxCopiesPerSlice+1)*copyTime {
					t.Errorf("packet %d waited %s", n, waited)
				}
			}
			check.Equal(t, "the greedy AS still has work", s.backlogOf("greedy").active, true)
		})
	}
}

func TestServersGetEqualTimeWhateverTheirPacketsCost(t *testing.T) {
	s := newLoop(t).newSteppedProcessor()
	// A packet that fills a block of the least length has a repair packet, and so costs twice as much.
	shortBlocks := withFEC(16)
	shortBlocks.FEC.Streams[0].MaxSymbols = 5
	cheap := s.bearer("cheap", onlyROHC())
	costly := s.bearer("costly", shortBlocks)

	// Time that one had alone must not count against it.
	s.submit(cheap, slices.Repeat([][]byte{voice(1)}, 2000)...)
	s.runSlice()
	for processedCopies(cheap) < 1000 {
		s.runSlice()
	}
	alone := processedCopies(cheap)
	s.submit(costly, slices.Repeat([][]byte{voice(1)}, 1000)...)
	for range 20 {
		s.runSlice()
	}

	cheapCopies := int(processedCopies(cheap) - alone)
	costlyCopies := int(processedCopies(costly))
	const perSlice = int(timeSlice / copyTime)
	difference := cheapCopies - costlyCopies
	if max(difference, -difference) > 3*perSlice {
		t.Errorf("the servers had time for %d and %d copies", cheapCopies, costlyCopies)
	}
}

func TestALongTimeSliceIsChargedInFull(t *testing.T) {
	var s scheduler[*share]
	short := &share{}
	long := &share{}
	costs := map[*share]time.Duration{short: time.Millisecond, long: 9 * time.Millisecond}
	s.activate(short)
	s.activate(long)
	runs := map[*share]int{}
	for range 100 {
		queue, _ := s.next()
		runs[queue]++
		s.charge(queue, costs[queue], true)
	}
	check.Equal(t, "short and long slices", []int{runs[short], runs[long]}, []int{90, 10})
}

func TestTheRoomOfAProcessorIsDividedAmongServers(t *testing.T) {
	s := newLoop(t).newSteppedProcessor()
	for servers := 1; servers <= 4; servers++ {
		owner := fmt.Sprint("as", servers)
		for range 8 {
			s.submit(s.bearer(owner, onlyROHC()), make([][]byte, maxJobs)...)
		}
		check.Equal(t, "the packets that wait for "+owner, s.backlogOf(owner).waiting.jobs, maxJobs/servers)
	}
	huge := packetOfSize(65000)
	for range 8 {
		s.submit(s.bearer("as5", onlyROHC()), slices.Repeat([][]byte{huge}, 100)...)
	}
	check.Equal(t, "huge packets that wait", s.backlogOf("as5").waiting.jobs, maxJobBytes/5/len(huge)+1)
	s.passed += time.Minute
	s.runUntilIdle()
	for owner, b := range s.backlogs {
		check.Equal(t, "what is left of "+owner, b.waiting == amount{}, true)
	}
}

func TestAFullQueueIsFilledAgainWithoutAllocation(t *testing.T) {
	l := newLoop(t)
	// Allocations are counted for the whole process, and the relay's own processors make some as they start.
	check.OK(t, l.stop())
	s := l.newSteppedProcessor()
	packets := slices.Repeat([][]byte{packetOfSize(1400)}, maxJobs/8)
	var plans []*Plan
	for range bearerFraction {
		plans = append(plans, s.bearer("as1", onlyROHC()))
	}
	allocations := testing.AllocsPerRun(3, func() {
		for _, plan := range plans {
			s.submit(plan, packets...)
		}
		s.passed += time.Minute
		s.runUntilIdle()
	})
	check.Equal(t, "allocations", allocations, 0)
}

func TestLateVoiceIsDroppedAndTheRestDecompresses(t *testing.T) {
	l := newLoop(t)
	s := l.newSteppedProcessor()
	plan := s.bearer("as1", onlyROHC())
	decompressor := check.Must(rohc.NewDecompressor(15))
	buffer := make([]byte, 2048)
	n := 0
	late := 0
	// The longer gaps are past what the bits of a short ROHC header can bridge.
	for _, gap := range []int{0, 1, 15, 70, 300} {
		for range gap {
			s.submit(plan, voice(n))
			n++
		}
		late += gap
		s.passed += maxProcessedWait + 1
		for range 10 {
			s.submit(plan, voice(n))
			s.runUntilIdle()
			length := check.Must(l.receiver.Read(buffer))
			check.Equal(t, "the packet", check.Must(decompressor.Decompress(nil, buffer[:length])), voice(n))
			n++
		}
	}
	want := forward.Drops{forward.DropTooLate: uint64(late)}
	check.Equal(t, "dropped", l.Counters().Dropped, want)
	check.Equal(t, "dropped for the bearer", plan.state.Drops(), want)
}

func TestPlainCopiesFromXDPMayWaitLonger(t *testing.T) {
	s := newLoop(t).newSteppedProcessor()
	plan := s.bearer("as1", onlyROHC())
	s.passed = time.Minute
	plan.HandOver(1, voice(1), s.passed-maxPlainWait-1)
	plan.HandOver(1, voice(2), s.passed-maxPlainWait)
	s.runUntilIdle()
	check.Equal(t, "sent", plan.state.TotalSent(0).Packets, 1)
	check.Equal(t, "dropped", plan.state.Drops(), forward.Drops{forward.DropTooLate: 1})
}

// steppedWorker serves ports like the loop's, and is run by the test.
type steppedWorker struct {
	*worker
	*testing.T
	loop loop
	open int
}

func (l loop) newSteppedWorker(t *testing.T, ports int) *steppedWorker {
	// The address is this test's own, so any port is free.
	here := netip.MustParseAddr("127.0.0.77")
	r := &Relay{addr: here, first: 20000, ports: make([]Port, ports)}
	r.handovers = newProcessor(r)
	w := check.Must(newWorker(r, ports))
	t.Cleanup(func() { check.OK(t, w.close()) })
	for i := range r.ports {
		r.ports[i].init(r.first+uint16(i), w)
	}
	return &steppedWorker{worker: w, T: t, loop: l}
}

// bearer opens the next port, and sends it so many bursts of so many datagrams.
func (w *steppedWorker) bearer(owner string, bursts, datagrams int) *Port {
	port := check.Close(w, check.Must(w.relay.Listen(w.relay.first+uint16(w.open), 0)))
	w.open++
	b := *w.loop.plan.bearer
	b.Owner = owner
	exit := w.loop.plan.legs[0].Exit
	check.OK(w, port.Set(port.NewPlan(firstVersion(b), []Exit{exit, exit})))
	w.send(port, bursts, datagrams)
	return port
}

func (w *steppedWorker) send(to *Port, bursts, datagrams int) {
	packet := voice(1)
	burst := bytes.Repeat(packet, datagrams)
	destination := netip.AddrPortFrom(w.relay.addr, to.number)
	for range bursts {
		_, _, err := w.loop.receiver.WriteMsgUDPAddrPort(burst, netlab.Segments(len(packet)), destination)
		check.OK(w, err)
	}
	// The kernel may deliver them after the call, but in their order.
	if bursts > 0 {
		check.Eventually(w, "a datagram waits", func() bool {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(to.main.fd), Events: unix.POLLIN}}, 0)
			return n == 1
		})
	}
}

func (w *steppedWorker) step() {
	w.findReadyPorts()
	w.runSlice()
}

func received(port *Port) uint64 { return port.plan.Load().state.TotalReceived().Packets }

func TestAFloodOnManyPortsDelaysAnotherServerByOneTimeSlice(t *testing.T) {
	const greedyPorts, bursts, datagrams = 100, 10, 64
	w := newLoop(t).newSteppedWorker(t, greedyPorts+1)
	for range greedyPorts {
		w.bearer("greedy", bursts, datagrams)
	}
	w.step()
	check.Equal(t, "datagrams in a time slice, at most", w.relay.received.Read().Packets <= readSize*datagrams, true)
	modest := w.bearer("modest", 1, 1)
	w.step()
	check.Equal(t, "the modest server's packets", received(modest), 1)

	for len(w.scheduler.active) > 0 {
		w.step()
	}
	c := w.relay.Counters()
	check.Equal(t, "no port is forgotten", c.Received.Packets, greedyPorts*bursts*datagrams+1)
}

func TestWhatHasWaitedInASocketTooLongIsDropped(t *testing.T) {
	t.Parallel()
	w := newLoop(t).newSteppedWorker(t, 1)
	port := w.bearer("as1", 0, 0)
	bufferSize := func() int { return check.Must(unix.GetsockoptInt(port.main.fd, unix.SOL_SOCKET, unix.SO_RCVBUF)) }
	large := bufferSize()
	// The kernel begins to stamp packets a moment after the first socket has asked for it.
	check.Eventually(t, "the kernel stamps arrivals", func() bool {
		w.send(port, 1, 1)
		time.Sleep(10 * time.Millisecond)
		w.step()
		return w.slots[0].waited >= 5*time.Millisecond
	})
	before := port.plan.Load().state.TotalSent(0).Packets
	w.send(port, batchSize+1, 1)
	time.Sleep(maxPlainWait + 50*time.Millisecond)
	w.step()
	check.Equal(t, "the buffer has shrunk", bufferSize() < large, true)
	w.step()
	check.Equal(t, "the buffer once it is empty", bufferSize(), large)
	check.Equal(t, "dropped", port.plan.Load().state.Drops(), forward.Drops{forward.DropTooLate: batchSize + 1})
	check.Equal(t, "sent", port.plan.Load().state.TotalSent(0).Packets, before)
}

func TestBearersWithoutAnOwnerAreToldApartByTheirSenders(t *testing.T) {
	l := newLoop(t)
	queueOf := func(owner, senders string) *readyPorts {
		b := forward.Bearer{Owner: owner, Senders: []netip.Prefix{netip.MustParsePrefix(senders)}}
		return l.port.NewPlan(firstVersion(b), nil).ready
	}
	unnamed := queueOf("", "192.0.2.0/24")
	check.Equal(t, "the same senders", unnamed == queueOf("", "192.0.2.0/24"), true)
	check.Equal(t, "other senders", unnamed == queueOf("", "192.0.2.1/32"), false)
	check.Equal(t, "other owners", queueOf("as1", "192.0.2.0/24") == queueOf("as2", "192.0.2.0/24"), false)
	check.Equal(t, "the same owner", queueOf("as1", "192.0.2.0/24") == queueOf("as1", "192.0.2.1/32"), true)
}
