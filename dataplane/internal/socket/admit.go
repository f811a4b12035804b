package socket

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// maxRunSpread is how far apart in time the packets may be that count as having arrived together.
const maxRunSpread = 5 * time.Millisecond

// admit drops or queues the datagrams of each message that the worker has just read. It works on
// runs of messages that have the same plan and arrived together.
func (w *worker) admit(messages int) {
	var total forward.Tally
	now := w.clock.Now()
	next := 0
	for next < messages {
		var received forward.Tally
		first := &w.slots[next]
		w.payloads = w.payloads[:0]
		for next < messages && w.slots[next].continuesRunOf(first) {
			received.Add(w.admitMessage(next, now))
			next++
		}

		first.plan.state.Received.Add(received)
		total.Add(received)
		if first.plan.processed != nil && len(w.payloads) > 0 {
			w.gaveProcessorWork = true
		}
		w.sender.Queue(first.plan, w.payloads, time.Duration(now)-first.waited)
	}
	w.relay.received.Add(total)
}

func (s *slot) continuesRunOf(first *slot) bool {
	return s.plan == first.plan && first.waited-s.waited < maxRunSpread
}

// admitMessage splits a message into its datagrams, and adds those that pass to w.payloads.
// An empty message is one empty datagram.
func (w *worker) admitMessage(i int, now uint64) (received forward.Tally) {
	s := &w.slots[i]
	senderIsAllowed := s.plan.allows(s.from.addr())
	tap := w.relay.tapOf(s.plan.state.BearerCounters)
	if !senderIsAllowed {
		s.plan.state.RefusedSender.Store(s.from.addr())
	}
	rest := w.buffers[i*bufferStride:][:w.messages[i].length]
	for {
		payload := rest[:min(s.segment, len(rest))]
		rest = rest[len(payload):]
		received.Add(forward.Tally{Packets: 1, Bytes: uint64(len(payload))})

		reason, drop := dropReason(s, senderIsAllowed, len(payload), now)
		if tap != nil {
			s.capture(tap, payload, reason, drop)
		}
		if drop {
			w.relay.countDrop(s.plan.state.BearerCounters, reason, 1)
		} else {
			w.payloads = append(w.payloads, payload)
		}
		if len(rest) == 0 {
			return received
		}
	}
}

// dropReason decides whether a datagram that has arrived is dropped. One that is not has been
// charged to the policer. XDP makes its own checks in msf_ingress, in bpf/src/ingress.h.
func dropReason(s *slot, senderIsAllowed bool, length int, now uint64) (reason forward.Reason, drop bool) {
	switch {
	case !senderIsAllowed:
		return forward.DropSenderNotAllowed, true
	case len(s.plan.legs) == 0:
		return forward.DropNoLegs, true
	case s.waited > maxPlainWait:
		return forward.DropTooLate, true
	case !s.plan.policer.Admits(s.plan.state, now, length):
		return forward.DropOverRate, true
	}
	return 0, false
}
