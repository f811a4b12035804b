package socket

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/tap"
)

const (
	// What may wait for one processor is divided equally among the servers that have work waiting.
	maxJobs, maxJobBytes = 16384, 16 << 20
	// bearerFraction says that one bearer may take a quarter of its server's part.
	bearerFraction = 4
	// A chunk has room for so much, and never grows.
	chunkJobs, chunkBytes = 256, maxDatagram
	// maxSpareChunks is how many a processor keeps for use again.
	// With fewer, a flood would keep the garbage collector busy.
	maxSpareChunks = maxJobBytes / chunkBytes
)

// backlog is one AS's work for one processor.
type backlog struct {
	processor *processor

	// These need processor.mu.
	share
	first, last *chunk
	waiting     amount

	// The rest belongs to the processor's goroutine.
	current *chunk
	// dueBlocks has the FEC whose windows have ended.
	dueBlocks  fifo[*fecState]
	syncGroups []*syncGroup
}

// amount is the size of some jobs.
type amount struct{ jobs, bytes int }

func (a amount) isUnder(limit amount) bool { return a.jobs < limit.jobs && a.bytes < limit.bytes }

func (a *amount) add(jobs, bytes int) {
	a.jobs += jobs
	a.bytes += bytes
}

// inbox is one plan's way into a backlog.
type inbox struct {
	backlog *backlog
	// waiting is the plan's part of the backlog. It needs processor.mu.
	waiting amount
}

// chunk holds some jobs in their order, with their payloads.
type chunk struct {
	jobs  []job
	bytes []byte
	// done counts the jobs that the processor has finished.
	done int
	next *chunk
}

// job is a packet, or else a streamEvent.
type job struct {
	plan  *Plan
	inbox *inbox
	// arrived is when the host received the packet.
	arrived time.Duration
	// start and end are the payload's place in the chunk.
	start, end int32
	legs       forward.LegSet
	event      *streamEvent
}

// backlogOf returns the backlog of an AS. It is kept, since an empty one holds no chunk.
func (p *processor) backlogOf(owner string) *backlog {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.backlogs[owner]
	if b == nil {
		b = &backlog{processor: p}
		p.backlogs[owner] = b
	}
	return b
}

// submit copies payloads to the backlog, as far as they fit, and counts the others as dropped.
func (in *inbox) submit(plan *Plan, legs forward.LegSet, payloads [][]byte, arrived time.Duration) {
	if len(payloads) == 0 {
		return
	}
	b := in.backlog
	p := b.processor
	var taken int

	p.mu.Lock()
	p.activate(b)
	servers := len(p.scheduler.active)
	serverLimit := amount{jobs: max(maxJobs/servers, bearerFraction), bytes: maxJobBytes / servers}
	bearerLimit := amount{jobs: serverLimit.jobs / bearerFraction, bytes: serverLimit.bytes / bearerFraction}
	for _, payload := range payloads {
		if !b.waiting.isUnder(serverLimit) || !in.waiting.isUnder(bearerLimit) {
			break
		}
		b.push(job{plan: plan, inbox: in, arrived: arrived, legs: legs}, payload)
		taken++
	}
	p.mu.Unlock()
	p.relay.dropPayloads(plan.state.BearerCounters, forward.DropOverloaded, tap.NoSlot, payloads[taken:]...)
}

// notify puts an event behind the packets that have come before it. It always fits.
func (in *inbox) notify(event streamEvent) {
	b := in.backlog
	b.processor.mu.Lock()
	defer b.processor.mu.Unlock()
	b.processor.activate(b)
	b.push(job{inbox: in, event: &event}, nil)
}

// push appends a job, with a copy of its payload. It needs processor.mu.
func (b *backlog) push(j job, payload []byte) {
	if b.last == nil {
		b.last = b.processor.newChunk()
		b.first = b.last
	} else if len(b.last.jobs) == chunkJobs || len(b.last.bytes)+len(payload) > chunkBytes {
		b.last.next = b.processor.newChunk()
		b.last = b.last.next
	}
	c := b.last
	j.start = int32(len(c.bytes))
	c.bytes = append(c.bytes, payload...)
	j.end = int32(len(c.bytes))
	c.jobs = append(c.jobs, j)
	b.waiting.add(1, len(payload))
	j.inbox.waiting.add(1, len(payload))
}

// takeChunk makes the first chunk the current one, unless there is one. It needs processor.mu.
func (b *backlog) takeChunk() {
	if b.current != nil || b.first == nil {
		return
	}
	b.current = b.first
	b.first = b.first.next
	if b.first == nil {
		b.last = nil
	}
}

// release frees the room of the next so many jobs of the current chunk. It needs processor.mu.
func (b *backlog) release(jobs int) {
	c := b.current
	if c == nil {
		return
	}
	for i := range jobs {
		j := &c.jobs[c.done+i]
		length := int(j.end - j.start)
		b.waiting.add(-1, -length)
		j.inbox.waiting.add(-1, -length)
	}
	c.done += jobs
	if c.done == len(c.jobs) {
		b.processor.freeChunk(c)
		b.current = nil
	}
}

func (p *processor) newChunk() *chunk {
	if len(p.spareChunks) == 0 {
		return &chunk{jobs: make([]job, 0, chunkJobs), bytes: make([]byte, 0, chunkBytes)}
	}
	last := len(p.spareChunks) - 1
	c := p.spareChunks[last]
	p.spareChunks = p.spareChunks[:last]
	return c
}

func (p *processor) freeChunk(c *chunk) {
	clear(c.jobs) // They would keep old plans alive.
	*c = chunk{jobs: c.jobs[:0], bytes: c.bytes[:0]}
	if len(p.spareChunks) < maxSpareChunks {
		p.spareChunks = append(p.spareChunks, c)
	}
}
