package socket

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// The kernel's limits on a message that it is to split.
const (
	maxSegments = 64
	maxMerged   = maxDatagram - 1 - forward.IPv6Header - forward.UDPHeader
)

// batch is the argument of one sendmmsg.
type batch struct {
	output    *Output
	count     int
	messages  [batchSize]message
	envelopes [batchSize]envelope
}

// envelope is what one message points to.
type envelope struct {
	to       name
	controls controls
	vectors  [maxSegments]unix.Iovec
	lane     *lane
	packets  []packet
}

// Flush sends what is queued.
func (s *Sender) Flush() {
	lanes := s.lanes[:len(s.byName)]
	slices.SortFunc(lanes, func(a, b *lane) int { return cmp.Compare(a.output.id, b.output.id) })
	for _, l := range lanes {
		for rest := l.packets; len(rest) > 0; {
			if s.batch.output != l.output || s.batch.count == batchSize {
				s.submit()
			}
			n := l.mergeable(rest)
			s.batch.output = l.output
			s.batch.write(s.batch.count, l, rest[:n])
			s.batch.count = s.batch.count + 1
			rest = rest[n:]
		}
	}
	s.submit()
	for _, l := range lanes {
		l.packets = l.packets[:0]
	}
	clear(s.byName)
	s.arena = s.arena[:0]
	s.queued = 0
}

// mergeable returns how many packets can go as one message. The kernel cuts it into
// equal parts, so only the last may be shorter, and it fragments none of them.
func (l *lane) mergeable(packets []packet) int {
	size := len(packets[0].data)
	headers := forward.UDPHeader + forward.IPv4Header
	if l.output.host.Is6() {
		headers = forward.UDPHeader + forward.IPv6Header
	}
	if size == 0 || size+headers > int(l.exit.MTU) || !l.output.segments.Load() {
		return 1
	}
	n := 1
	most := min(len(packets), maxSegments, maxMerged/size)
	for n < most && len(packets[n-1].data) == size && len(packets[n].data) <= size && len(packets[n].data) > 0 {
		n++
	}
	return n
}

// write makes message i send some packets.
func (b *batch) write(i int, l *lane, packets []packet) {
	m := &b.messages[i]
	e := &b.envelopes[i]
	e.lane = l
	e.packets = packets
	for j := range packets {
		e.vectors[j].Base = unsafe.SliceData(packets[j].data)
		e.vectors[j].SetLen(len(packets[j].data))
	}
	e.controls.length = 0
	host := l.output.host
	if host.IsValid() {
		e.to = udpName(netip.AddrPortFrom(host, l.port))
		e.controls.addClass(host.Is6(), l.class)
		if l.exit.InVRF {
			e.controls.addInterface(host.Is6(), l.exit.Index, l.output.source)
		}
	} else {
		e.to = groupName(l.exit.Index, packets[0].data)
	}
	if len(packets) > 1 {
		binary.NativeEndian.PutUint16(e.controls.add(unix.SOL_UDP, unix.UDP_SEGMENT, 2), uint16(len(packets[0].data)))
	}
	m.Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&e.to)), Namelen: e.to.length, Iov: &e.vectors[0], Control: (*byte)(unsafe.Pointer(&e.controls.words))}
	m.SetIovlen(len(packets))
	m.SetControllen(e.controls.length)
}

func (s *Sender) submit() {
	b := &s.batch
	for i := 0; i < b.count; {
		n, errno := b.output.send(b.messages[i:b.count])
		for j := range n {
			s.count(b.envelopes[i+j].packets)
		}
		i += n
		if n == 0 {
			s.failed(i, errno)
			i++
		}
	}
	b.count = 0
}

// failed deals with a message that the kernel did not take.
func (s *Sender) failed(i int, errno unix.Errno) {
	b := &s.batch
	l := b.envelopes[i].lane
	packets := b.envelopes[i].packets
	if len(packets) == 1 {
		reason := forward.SendFailed
		if errno == unix.EMSGSIZE {
			reason = forward.TooBig
		}
		s.relay.drop(packets[0].ledger, reason, 1)
		return
	}
	// It may be the merging that it refused: for good, on a route without checksum
	// offload or with IPsec, or for now, since the path's MTU has just fallen.
	if errno == unix.EIO {
		b.output.segments.Store(false)
	}
	for one := range slices.Chunk(packets, 1) {
		b.write(i, l, one)
		if n, errno := b.output.send(b.messages[i : i+1]); n == 1 {
			s.count(one)
		} else {
			s.failed(i, errno)
		}
	}
}

// count records packets as sent, with one addition for each run of a leg.
func (s *Sender) count(packets []packet) {
	var all, run forward.Tally
	for i := range packets {
		p := &packets[i]
		run.Add(p.counts)
		if i+1 == len(packets) || packets[i+1].ledger != p.ledger || packets[i+1].slot != p.slot {
			p.ledger.Sent[p.slot].Add(run)
			all.Add(run)
			run = forward.Tally{}
		}
	}
	s.relay.sent.Add(all)
}
