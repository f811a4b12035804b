package trace

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/pcapng"
)

const (
	// maxQueued is how many octets may wait for one session's writer.
	maxQueued = 16 << 20
	// packetOverhead is about what a queued packet takes beside its data.
	packetOverhead = 256
	// writeInterval is how often the queue is written.
	writeInterval = 50 * time.Millisecond
	// writeDelay is how long a packet waits for those of an earlier time, and a poll for its response.
	writeDelay = 200 * time.Millisecond
)

// Session is one trace. It misses messages rather than make a tap wait.
type Session struct {
	tracer *Tracer
	peer   string
	file   *pcapng.File
	// writtenPolls holds the last poll of each peer that was written. Only the writer uses it.
	writtenPolls map[netip.AddrPort]uint32

	mu    sync.Mutex
	queue []Packet
	size  int
}

// Run writes to the file until ctx is done, and then ends the session.
func (s *Session) Run(ctx context.Context) {
	ticker := time.NewTicker(writeInterval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
			s.write(s.take(time.Now().Add(-writeDelay)))
		case <-ctx.Done():
		}
	}
	s.tracer.remove(s)
	s.write(s.take(time.Now()))
}

func (s *Session) write(packets []Packet) {
	for _, p := range packets {
		if p.Poll.IsRequest {
			s.writtenPolls[p.Remote] = p.Poll.Sequence
		}
		s.file.Write(p.encode())
	}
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
		s.file.Miss(uint64(len(packets)))
		return
	}
	s.queue = append(s.queue, packets...)
	s.size += size
}

// take removes the packets up to an instant, and returns them in the order of their times.
func (s *Session) take(until time.Time) []Packet {
	// The work is done without the lock, which the taps need.
	s.mu.Lock()
	packets := s.queue
	s.queue = nil
	s.mu.Unlock()

	sizeBefore := sizeOf(packets)
	packets = s.withoutEmptyPolls(packets)
	slices.SortStableFunc(packets, func(a, b Packet) int { return a.Time.Compare(b.Time) })
	due := slices.IndexFunc(packets, func(p Packet) bool { return p.Time.After(until) })
	if due < 0 {
		due = len(packets)
	}
	later := slices.Clone(packets[due:])
	freed := sizeBefore - sizeOf(later)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.queue = append(later, s.queue...)
	s.size -= freed
	return packets[:due]
}

// withoutEmptyPolls keeps each poll that has no response so far, has one with news, or had to be repeated.
func (s *Session) withoutEmptyPolls(packets []Packet) []Packet {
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

	return slices.DeleteFunc(packets, func(p Packet) bool {
		key := transaction{peer: p.Remote, sequence: p.Poll.Sequence}
		isPoll := p.Poll.IsRequest || p.Poll.IsEmptyResponse
		written, hasWritten := s.writtenPolls[p.Remote]
		isShownAlready := hasWritten && written == p.Poll.Sequence
		return isPoll && !isShownAlready && requests[key] == 1 && responses[key] == 1
	})
}
