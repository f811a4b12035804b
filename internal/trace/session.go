package trace

import (
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// maxQueued is how many octets may wait for one session's reader.
	maxQueued = 16 << 20
	// packetOverhead is about what a queued packet takes beside its data.
	packetOverhead = 256
)

// Session is one trace. It misses messages rather than make a tap wait.
type Session struct {
	tracer *Tracer
	peer   string

	mu     sync.Mutex
	queue  []Packet
	size   int
	counts Counts
}

// Counts says what a session has not passed on.
type Counts struct {
	// Missed counts the messages for which the queue had no room.
	Missed int
	// EmptyPolls counts the polls that were left out with their responses, since those had no news.
	EmptyPolls int
}

// Stop ends the queueing. What is queued can still be taken.
func (s *Session) Stop() { s.tracer.remove(s) }

// Counts returns the counts so far.
func (s *Session) Counts() Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts
}

func sizeOf(packets []Packet) int {
	var size int
	for _, p := range packets {
		size += len(p.Data) + packetOverhead
	}
	return size
}

// add queues all packets of a message, or none.
func (s *Session) add(packets []Packet) {
	size := sizeOf(packets)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.size+size > maxQueued {
		s.counts.Missed++
		return
	}
	s.queue = append(s.queue, packets...)
	s.size += size
}

// Take removes the packets from before an instant, and returns them in the order of their times. A caller
// that stays a little behind the clock gives late packets, and the responses to polls, time to arrive.
// Calls must not overlap.
func (s *Session) Take(before time.Time) []Packet {
	// The work is done without the lock, which the taps need.
	s.mu.Lock()
	packets := s.queue
	s.queue = nil
	s.mu.Unlock()

	sizeBefore := sizeOf(packets)
	packets, emptyPolls := withoutEmptyPolls(packets)
	slices.SortStableFunc(packets, func(a, b Packet) int { return a.Time.Compare(b.Time) })
	due, _ := slices.BinarySearchFunc(packets, before, func(p Packet, t time.Time) int { return p.Time.Compare(t) })
	later := slices.Clone(packets[due:])
	freed := sizeBefore - sizeOf(later)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = append(later, s.queue...)
	s.size -= freed
	s.counts.EmptyPolls += emptyPolls
	return packets[:due]
}

// withoutEmptyPolls keeps each poll that has no response so far, has one with news, or had to be repeated.
func withoutEmptyPolls(packets []Packet) (kept []Packet, emptyPolls int) {
	type transaction struct {
		peer     netip.AddrPort
		sequence uint32
	}
	requests := map[transaction]int{}
	responses := map[transaction]int{}
	for _, p := range packets {
		key := transaction{peer: p.Remote, sequence: p.Poll.Sequence}
		if p.Poll.IsRequest {
			requests[key]++
		}
		if p.Poll.IsEmptyResponse {
			responses[key]++
		}
	}

	kept = slices.DeleteFunc(packets, func(p Packet) bool {
		key := transaction{peer: p.Remote, sequence: p.Poll.Sequence}
		isPoll := p.Poll.IsRequest || p.Poll.IsEmptyResponse
		return isPoll && requests[key] == 1 && responses[key] == 1
	})
	return kept, (len(packets) - len(kept)) / 2
}
