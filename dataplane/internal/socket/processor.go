package socket

import (
	"runtime"
	"sync"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/process"
	"github.com/msf-gateway/msf/dataplane/internal/tap"
	"github.com/msf-gateway/msf/internal/wakeup"
)

const (
	// maxProcessedWait is how long after its arrival a packet is still worth its FEC, ROHC or SYNC.
	// It is dropped before all three, so a receiver sees only what a loss before the gateway would show.
	maxProcessedWait = 250 * time.Millisecond
	// maxPlainWait is the same for plain legs. It lets them ride out a short stall of the process.
	maxPlainWait = time.Second
	// maxCopiesPerSlice ends a time slice whose packets will take long to send.
	maxCopiesPerSlice = 512
	// A processor that has done more than busyJobs in a time slice and has caught up lets the next ones gather
	// for a moment. That saves more time in wake-ups and system calls than it adds to their delay.
	busyJobs   = 2
	gatherTime = 500 * time.Microsecond
)

// processor does the FEC, ROHC and SYNC of some bearers, or else sends the plain copies that XDP hands
// over. It has a goroutine of its own, so that its overload costs no other kind of leg a packet.
// Each AS has a backlog, and the scheduler divides the processor's time among them.
type processor struct {
	relay *Relay
	wake  wakeup.Signal
	// clock reads CLOCK_MONOTONIC.
	clock func() time.Duration

	mu          sync.Mutex
	backlogs    map[string]*backlog
	scheduler   scheduler[*backlog]
	spareChunks []*chunk
	stopped     bool

	// The rest belongs to its goroutine.
	sender    *Sender
	batch     process.Batch
	deadlines deadlines
	// framing has the backlogs that have SYNC groups.
	framing []*backlog
	// one lets a single packet be passed as a slice, without an allocation.
	one [1][]byte
	// prefetchSink keeps the compiler from removing the reads of prefetch.
	prefetchSink time.Duration
}

// outcome says what a processor should do after a time slice.
type outcome int

const (
	// nothingToDo means that there was no time slice.
	nothingToDo outcome = iota
	sliceDone
	moreToDo
	shouldGather
	shouldStop
)

func newProcessor(r *Relay) *processor {
	clock := forward.NewClock()
	return &processor{
		relay:    r,
		wake:     wakeup.New(),
		clock:    func() time.Duration { return time.Duration(clock.Now()) },
		backlogs: map[string]*backlog{},
		sender:   r.newSender(),
	}
}

// activate notes that a backlog has work, and wakes the processor if it had none. It needs p.mu.
func (p *processor) activate(b *backlog) {
	if len(p.scheduler.active) == 0 {
		p.wake.Notify()
	}
	p.scheduler.activate(b)
}

func (p *processor) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stopped = true
	p.wake.Notify()
}

func (p *processor) run() {
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for {
		switch p.runSlice() {
		case shouldStop:
			return
		case sliceDone:
		case moreToDo:
			// With every processor busy, the runtime would leave those who receive packets waiting for 10 ms.
			runtime.Gosched()
		case shouldGather:
			time.Sleep(gatherTime)
		case nothingToDo:
			timer.Reset(min(p.untilNextSequence(), p.deadlines.next()-p.clock()))
			select {
			case <-p.wake:
			case <-timer.C:
			}
		}
	}
}

// runSlice does some of the work of the AS that has had the least time.
func (p *processor) runSlice() outcome {
	p.sender.wall = time.Duration(time.Now().UnixNano())
	p.findDueBlocks()
	p.findDueSequences()

	p.mu.Lock()
	b, found := p.scheduler.next()
	if found {
		b.takeChunk()
	}
	stopped := p.stopped
	p.mu.Unlock()
	if stopped {
		return shouldStop
	}
	if !found {
		return nothingToDo
	}

	began := p.clock()
	p.closeBlocks(b)
	jobs := p.doJobs(b)
	sequencesLeft := p.closeSequences(b)
	p.sender.Flush()
	p.batch.Reset()
	return p.endSlice(b, jobs, p.clock()-began, sequencesLeft)
}

func (p *processor) endSlice(b *backlog, jobs int, took time.Duration, sequencesLeft bool) outcome {
	p.mu.Lock()
	defer p.mu.Unlock()
	b.release(jobs)
	wasCutShort := b.current != nil || !b.dueBlocks.isEmpty() || sequencesLeft
	// Otherwise all that waits is the few packets that have come during the time slice.
	isBehind := wasCutShort || b.first != b.last
	othersWait := len(p.scheduler.active) > 1
	p.scheduler.charge(b, took, wasCutShort || b.first != nil)
	switch {
	case isBehind || othersWait:
		return moreToDo
	case jobs > busyJobs:
		return shouldGather
	case b.active:
		return moreToDo
	}
	return sliceDone
}

// sliceIsOver reports whether the part of a time slice that began at some time must end now.
func (p *processor) sliceIsOver(began, now time.Duration) bool {
	return now-began >= timeSlice || p.sender.queued >= maxCopiesPerSlice
}

// findDueBlocks makes each block whose window has ended the work of its AS.
func (p *processor) findDueBlocks() {
	now := p.clock()
	for p.deadlines.next() <= now {
		fec := p.deadlines.pop()
		plan := fec.plan.Load()
		if plan == nil {
			continue
		}
		b := plan.processed.inbox.backlog
		if b.dueBlocks.isEmpty() {
			p.activateForTimer(b)
		}
		b.dueBlocks.push(fec)
	}
}

func (p *processor) activateForTimer(b *backlog) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.scheduler.activate(b)
}

func (p *processor) closeBlocks(b *backlog) {
	if b.dueBlocks.isEmpty() {
		return
	}
	began := p.clock()
	now := began
	for !b.dueBlocks.isEmpty() && !p.sliceIsOver(began, now) {
		p.closeBlock(b.dueBlocks.pop(), now)
		now = p.clock()
	}
}

func (p *processor) closeBlock(fec *fecState, now time.Duration) {
	plan := fec.plan.Load()
	if plan == nil {
		return
	}
	p.batch.Clear()
	fec.Close(&p.batch, now)
	p.emit(plan, true, now)
	p.deadlines.add(fec)
}

// doJobs does at least one job of the current chunk, if there is one, and returns how many.
func (p *processor) doJobs(b *backlog) int {
	c := b.current
	if c == nil {
		return 0
	}
	if c.done == 0 {
		p.prefetch(c.jobs)
	}
	jobs := c.jobs[c.done:]
	began := p.clock()
	now := began
	for i := range jobs {
		j := &jobs[i]
		p.doJob(b, j, c.bytes[j.start:j.end], now)
		now = p.clock()
		if p.sliceIsOver(began, now) {
			return i + 1
		}
	}
	return len(jobs)
}

func (p *processor) doJob(b *backlog, j *job, payload []byte, now time.Duration) {
	if j.event != nil {
		p.applyStreamEvent(b, j.event)
		return
	}
	isPlain := j.inbox == &j.plan.handedOver
	maxWait := maxProcessedWait
	if isPlain {
		maxWait = maxPlainWait
	}
	switch {
	case now-j.arrived > maxWait:
		p.relay.dropPayloads(j.plan.state.BearerCounters, forward.DropTooLate, tap.NoSlot, payload)
	case isPlain:
		p.one[0] = payload
		p.sender.replicate(j.plan, j.legs, p.one[:])
	default:
		p.process(j.plan, payload, now)
	}
}

// prefetch reads a little of the state of each job's bearer. The reads do not depend on
// each other, so their cache misses overlap, as those of the work itself would not.
func (p *processor) prefetch(jobs []job) {
	for i := range jobs {
		plan := jobs[i].plan
		if plan != nil && plan.processed != nil {
			p.prefetchSink += time.Duration(plan.processed.legs) + time.Duration(plan.legRoom[0].port)
		}
	}
	for i := range jobs {
		plan := jobs[i].plan
		if plan.hasFEC() {
			p.prefetchSink += plan.processed.fecState.Due()
		}
	}
}
