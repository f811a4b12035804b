package bench

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target bpfel -type meter_limit meter src/meter.c -- -Wall -Wextra -Werror -nostdinc -fno-strict-aliasing -mcpu=v3

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
)

const (
	loadLink   = "load"
	maxBearers = int(meterMeterLimitMAX_BEARERS)
	// The lab's links at the gateway.
	inLink  = "mb2"
	outLink = "nmb9"
	// innerHeaders is the length of the IPv4 and UDP headers inside an MB2-U payload.
	innerHeaders = 28
)

// meter sends load from a lab's AS, and counts what arrives at its site A.
//
// An ordinary socket sends bursts with UDP_SEGMENT. They are cut into packets before
// they reach the wire, and each packet is then given to another bearer.
type meter struct {
	objects meterObjects
	// socket is kept from the runtime's poller, which every packet freed would wake.
	socket int
	to     netip.AddrPort
	// bursts holds one window of the selected load.
	bursts          []mmsghdr
	packetsPerBurst int
}

func newMeter(l *lab.Lab) (*meter, error) {
	m := &meter{to: l.Gateway.At(uint16(meterMeterLimitLOAD_PORT))}
	if err := loadMeterObjects(&m.objects, nil); err != nil {
		return nil, fmt.Errorf("load the benchmark's BPF programs: %w", err)
	}
	l.Defer(m.objects.Close)
	if err := m.wire(l.AS); err != nil {
		return nil, err
	}
	if err := attachXDP(l, l.SiteA.Host, lab.SiteLink, m.objects.Receive); err != nil {
		return nil, err
	}
	return m, l.AS.Do(func() error { return m.openSocket(l) })
}

// openSocket must run in the namespace of the AS.
func (m *meter) openSocket(l *lab.Lab) error {
	var err error
	m.socket, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	l.Defer(func() error { return unix.Close(m.socket) })
	if err := unix.Bind(m.socket, &unix.SockaddrInet4{Addr: l.AS.Addr.As4()}); err != nil {
		return err
	}
	return unix.Connect(m.socket, &unix.SockaddrInet4{Addr: m.to.Addr().As4(), Port: int(m.to.Port())})
}

// prepare selects the load: bursts of so many payloads of a size, to some ports in a
// shuffled order.
func (m *meter) prepare(ports []uint16, size, burst int, timed bool) error {
	ports = slices.Clone(ports)
	random := rand.New(rand.NewPCG(1, 2))
	random.Shuffle(len(ports), func(i, j int) { ports[i], ports[j] = ports[j], ports[i] })
	portTable := make([]byte, 2*maxBearers)
	for i, port := range ports {
		binary.BigEndian.PutUint16(portTable[2*i:], port)
	}

	m.packetsPerBurst = burst
	m.setPayload(noisePacket(size))
	if err := unix.SetsockoptInt(m.socket, unix.SOL_UDP, unix.UDP_SEGMENT, size); err != nil {
		return err
	}

	var timedFlag uint32
	if timed {
		timedFlag = 1
	}
	return errors.Join(
		m.objects.Ports.Set(portTable),
		m.objects.Bearers.Set(uint32(len(ports))),
		m.objects.PayloadLength.Set(uint32(size)),
		m.objects.Timed.Set(timedFlag),
		m.objects.DelayCount.Set(uint32(0)))
}

// noisePacket returns an IP packet of any length on the lab's voice flow.
func noisePacket(length int) []byte {
	return packetOnVoiceFlow(0, media.Noise(length-innerHeaders, 1))
}

func packetOnVoiceFlow(id int, payload []byte) []byte {
	from := netip.AddrPortFrom(lab.Announced().Source, lab.MediaPort)
	to := netip.AddrPortFrom(lab.Announced().Group, lab.MediaPort)
	return media.Numbered(from, to, id, payload)
}

// setPayload makes a payload that of every packet.
func (m *meter) setPayload(payload []byte) {
	burst := slices.Repeat(payload, m.packetsPerBurst)
	vector := &unix.Iovec{Base: &burst[0]}
	vector.SetLen(len(burst))
	message := mmsghdr{Msghdr: unix.Msghdr{Iov: vector, Iovlen: 1}}
	m.bursts = slices.Repeat([]mmsghdr{message}, window/m.packetsPerBurst)
}

// send sends so many bursts, and returns the number of packets.
func (m *meter) send(bursts int) (int, error) {
	n, errno := sendmmsg(m.socket, m.bursts[:bursts])
	if errno != 0 {
		return 0, fmt.Errorf("send load: %w", errno)
	}
	return n * m.packetsPerBurst, nil
}

func (m *meter) delivered() int {
	var n uint64
	_ = m.objects.Delivered.Get(&n) // It fails only for another type.
	return int(n)
}

// await gives up the processor until so many copies have arrived, or none has for a while.
func (m *meter) await(copies int) {
	const idleTimeout = 100 * time.Millisecond
	last := m.delivered()
	lastArrival := time.Now()
	for last < copies && time.Since(lastArrival) < idleTimeout {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // It cannot fail.
		now := m.delivered()
		if now != last {
			last = now
			lastArrival = time.Now()
		}
	}
}

// delays returns the delay of each copy that has arrived since prepare.
func (m *meter) delays() ([]time.Duration, error) {
	var count uint32
	if err := m.objects.DelayCount.Get(&count); err != nil {
		return nil, err
	}
	nanoseconds := make([]uint32, meterMeterLimitMAX_DELAYS)
	if err := m.objects.Delays.Get(nanoseconds); err != nil {
		return nil, err
	}
	delays := make([]time.Duration, count)
	for i := range delays {
		delays[i] = time.Duration(nanoseconds[i])
	}
	return delays, nil
}
