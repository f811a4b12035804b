package tap

import (
	"slices"
	"sync/atomic"
)

const (
	// maxQueueBytes is how much may wait for one capture.
	maxQueueBytes = 1 << 20
	// packetOverhead is about the size of a [Packet] without its data.
	packetOverhead = 80
	// maxReordering is how many later packets one may be put in front of. Those of XDP come a few
	// milliseconds after those of the sockets.
	maxReordering = 256
)

// Queue holds the packets of one capture. Its exported methods serve one reader at a time.
type Queue struct {
	// newest starts a list of the packets that the reader has not seen yet.
	newest atomic.Pointer[node]
	bytes  atomic.Int64
	missed atomic.Uint64
	// sorted belongs to the reader, and is in the order of the packets' times.
	sorted []Packet
}

type node struct {
	Packet
	older *node
}

func (q *Queue) room() int { return maxQueueBytes - int(q.bytes.Load()) }

func (q *Queue) push(p Packet) {
	q.bytes.Add(int64(packetOverhead + len(p.Data)))
	added := &node{Packet: p}
	for {
		added.older = q.newest.Load()
		if q.newest.CompareAndSwap(added.older, added) {
			return
		}
	}
}

// sortInNew moves the new packets to their places in q.sorted.
func (q *Queue) sortInNew() {
	var newestFirst []Packet
	for n := q.newest.Swap(nil); n != nil; n = n.older {
		newestFirst = append(newestFirst, n.Packet)
	}
	for _, p := range slices.Backward(newestFirst) {
		at := len(q.sorted)
		earliest := max(at-maxReordering, 0)
		for at > earliest && q.sorted[at-1].Time.After(p.Time) {
			at--
		}
		q.sorted = slices.Insert(q.sorted, at, p)
	}
}

// Take removes the oldest packets until their data has at least so many bytes, or none is left. It also
// returns how many packets have been missed since the queue was attached.
func (q *Queue) Take(bytes int) (packets []Packet, missed uint64) {
	q.sortInNew()
	count := 0
	for count < len(q.sorted) && bytes > 0 {
		length := len(q.sorted[count].Data)
		bytes -= length
		q.bytes.Add(-int64(packetOverhead + length))
		count++
	}
	packets = slices.Clone(q.sorted[:count])
	clear(q.sorted[:count])
	q.sorted = q.sorted[count:]
	return packets, q.missed.Load()
}

// IsEmpty reports whether no packet waits.
func (q *Queue) IsEmpty() bool { return len(q.sorted) == 0 && q.newest.Load() == nil }
