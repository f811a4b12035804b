package tap

import "slices"

const (
	// MaxQueueBytes is how much may wait for one capture.
	MaxQueueBytes = 1 << 20
	// packetOverhead is about the size of a [Packet] without its data.
	packetOverhead = 64
	// maxReordering is how many later packets one may be put in front of. Those of XDP come a few
	// milliseconds after those of the sockets.
	maxReordering = 256
)

// Queue holds the packets of one capture, in the order of their times.
type Queue struct {
	tap *Tap
	// The rest needs tap.mu.
	packets []Packet
	bytes   int
	missed  uint64
}

func (q *Queue) room() int { return MaxQueueBytes - q.bytes }

func (q *Queue) add(p Packet) {
	if q.room() <= 0 {
		q.missed++
		return
	}
	at := len(q.packets)
	earliest := max(at-maxReordering, 0)
	for at > earliest && q.packets[at-1].Time.After(p.Time) {
		at--
	}
	q.packets = slices.Insert(q.packets, at, p)
	q.bytes += packetOverhead + len(p.Data)
}

// Take removes the oldest packets until their data has at least so many bytes, or none is left. It also
// returns how many packets have been missed since the queue was attached.
func (q *Queue) Take(bytes int) (packets []Packet, missed uint64) {
	q.tap.mu.Lock()
	defer q.tap.mu.Unlock()
	count := 0
	for count < len(q.packets) && bytes > 0 {
		length := len(q.packets[count].Data)
		bytes -= length
		q.bytes -= packetOverhead + length
		count++
	}
	packets = slices.Clone(q.packets[:count])
	clear(q.packets[:count])
	q.packets = q.packets[count:]
	return packets, q.missed
}

// IsEmpty reports whether no packet waits.
func (q *Queue) IsEmpty() bool {
	q.tap.mu.Lock()
	defer q.tap.mu.Unlock()
	return len(q.packets) == 0
}
