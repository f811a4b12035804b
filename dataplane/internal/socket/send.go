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
	output   *Output
	count    int
	messages [batchSize]message
	data     [batchSize]messageData
}

// messageData is what one message points to.
type messageData struct {
	to       sockaddr
	controls controlMessages
	vectors  [maxSegments]unix.Iovec
	queue    *sendQueue
	packets  []packet
}

// Flush sends what is queued.
func (s *Sender) Flush() {
	queues := s.queues[:len(s.byKey)]
	// One system call serves one socket, so the queues of each output must follow one another.
	slices.SortFunc(queues, func(a, b *sendQueue) int { return cmp.Compare(a.output.id, b.output.id) })
	for _, queue := range queues {
		s.addToBatch(queue)
	}
	s.sendBatch()

	for _, queue := range queues {
		queue.packets = queue.packets[:0]
	}
	clear(s.byKey)
	s.arena = s.arena[:0]
	s.queued = 0
}

// addToBatch turns a queue's packets into messages, and sends the batch whenever it can take no more.
func (s *Sender) addToBatch(queue *sendQueue) {
	rest := queue.packets
	for len(rest) > 0 {
		if s.batch.output != queue.output || s.batch.count == batchSize {
			s.sendBatch()
		}
		merged := queue.mergeable(rest)
		s.batch.output = queue.output
		s.batch.write(s.batch.count, queue, rest[:merged])
		s.batch.count++
		rest = rest[merged:]
	}
}

// mergeable returns how many packets can go as one message (GSO). The kernel cuts it into
// equal parts, so only the last may be shorter, and it fragments none of them.
func (q *sendQueue) mergeable(packets []packet) int {
	size := len(packets[0].data)
	headers := forward.UDPHeader + forward.IPv4Header
	if q.output.host.Is6() {
		headers = forward.UDPHeader + forward.IPv6Header
	}
	if size == 0 || size+headers > int(q.exit.MTU) || !q.output.segments.Load() {
		return 1
	}

	most := min(len(packets), maxSegments, maxMerged/size)
	n := 1
	for n < most {
		length := len(packets[n].data)
		if length == 0 || length > size {
			break
		}
		n++
		if length < size {
			break
		}
	}
	return n
}

// write makes message i send some packets.
func (b *batch) write(i int, queue *sendQueue, packets []packet) {
	data := &b.data[i]
	data.queue = queue
	data.packets = packets
	for j := range packets {
		data.vectors[j].Base = unsafe.SliceData(packets[j].data)
		data.vectors[j].SetLen(len(packets[j].data))
	}

	data.controls.length = 0
	host := queue.output.host
	if host.IsValid() {
		data.to = udpSockaddr(netip.AddrPortFrom(host, queue.port))
		data.controls.addClass(host.Is6(), queue.class)
		if queue.exit.InVRF {
			data.controls.addInterface(host.Is6(), queue.exit.Index, queue.output.source)
		}
	} else {
		data.to = groupSockaddr(queue.exit.Index, packets[0].data)
	}
	if len(packets) > 1 {
		segmentSize := data.controls.add(unix.SOL_UDP, unix.UDP_SEGMENT, 2)
		binary.NativeEndian.PutUint16(segmentSize, uint16(len(packets[0].data)))
	}

	m := &b.messages[i]
	m.Msghdr = unix.Msghdr{
		Name:    (*byte)(unsafe.Pointer(&data.to)),
		Namelen: data.to.length,
		Iov:     &data.vectors[0],
		Control: (*byte)(unsafe.Pointer(&data.controls.words)),
	}
	m.SetIovlen(len(packets))
	m.SetControllen(data.controls.length)
}

func (s *Sender) sendBatch() {
	b := &s.batch
	next := 0
	for next < b.count {
		sent, errno := b.output.send(b.messages[next:b.count])
		if sent == 0 {
			s.handleFailure(next, errno)
			next++
			continue
		}
		for range sent {
			s.countSent(b.data[next].packets)
			next++
		}
	}
	b.count = 0
}

// handleFailure deals with a message that the kernel did not take. It drops a single packet,
// and tries merged ones again one by one.
func (s *Sender) handleFailure(i int, errno unix.Errno) {
	b := &s.batch
	queue := b.data[i].queue
	packets := b.data[i].packets
	if len(packets) == 1 {
		reason := forward.DropSendFailed
		if errno == unix.EMSGSIZE {
			reason = forward.DropTooBig
		} else {
			b.output.countFailure(errno)
		}
		s.relay.dropCopies(packets[0].counters, reason, packets[0].slot, packets[0].data)
		return
	}

	// It may be the merging that it refused: for good, on a route without checksum
	// offload or with IPsec, or for now, since the path's MTU has just fallen.
	if errno == unix.EIO {
		b.output.segments.Store(false)
	}
	for one := range slices.Chunk(packets, 1) {
		b.write(i, queue, one)
		sent, errno := b.output.send(b.messages[i : i+1])
		if sent == 1 {
			s.countSent(one)
		} else {
			s.handleFailure(i, errno)
		}
	}
}

// countSent records packets as sent, with one atomic addition for each run of a leg.
func (s *Sender) countSent(packets []packet) {
	var all, run forward.Tally
	for i := range packets {
		p := &packets[i]
		run.Add(p.counts)
		endsRun := i+1 == len(packets) || packets[i+1].counters != p.counters || packets[i+1].slot != p.slot
		if endsRun {
			p.counters.Sent[p.slot].Add(run)
			all.Add(run)
			run = forward.Tally{}
		}
	}
	s.relay.sent.Add(all)
	captured := s.relay.currentTaps()
	if captured != nil {
		captured.captureSent(packets)
	}
}
