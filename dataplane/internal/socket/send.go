package socket

import (
	"errors"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Plan is one version of a bearer, with a way out for each leg. It never changes.
type Plan struct {
	Bearer *forward.Bearer
	Exits  []Exit
}

// Exit is the way out for one leg.
type Exit struct {
	Output *Output      // nil while the leg is down.
	To     *net.UDPAddr // Of a tunnel.
	Index  int          // Of a multicast leg's interface.
}

// Sender replicates payloads. It serves one goroutine.
type Sender struct {
	counters *counters
	messages [batchSize]ipv4.Message
}

// Send sends at most batchSize payloads on some of the plan's legs. It may
// change the payloads.
func (s *Sender) Send(plan *Plan, legs forward.LegSet, payloads [][]byte) {
	// Legs that keep addresses go first, so that mapping needs no copy.
	var mapped forward.LegSet
	for i, leg := range plan.Bearer.Legs {
		if bit := legs & (1 << i); leg.Mapped {
			mapped |= bit
		} else if bit != 0 {
			s.send(&plan.Exits[i], payloads)
		}
	}
	if mapped == 0 {
		return
	}
	packets := payloads[:0]
	for _, p := range payloads {
		if plan.Bearer.Map(p) {
			packets = append(packets, p)
		}
	}
	for i := range plan.Exits {
		if mapped&(1<<i) != 0 {
			s.counters.drop(forward.NotIP, len(payloads)-len(packets))
			s.send(&plan.Exits[i], packets)
		}
	}
}

func (s *Sender) send(exit *Exit, payloads [][]byte) {
	switch {
	case exit.Output == nil:
		s.counters.drop(forward.LegDown, len(payloads))
	case exit.To == nil:
		for _, p := range payloads {
			s.count(1, exit.Output.multicast(exit.Index, p))
		}
	default:
		messages := s.messages[:len(payloads)]
		for i := range messages {
			messages[i] = ipv4.Message{Buffers: payloads[i : i+1], Addr: exit.To}
		}
		for len(messages) > 0 {
			// Waiting for one full buffer would delay every other leg.
			n, err := exit.Output.udp.batch.WriteBatch(messages, unix.MSG_DONTWAIT)
			s.count(n, err)
			messages = messages[max(n, 1):]
		}
	}
}

// count records n packets sent, or one that failed.
func (s *Sender) count(n int, err error) {
	switch {
	case err == nil:
		s.counters.sent.Add(uint64(n))
	case errors.Is(err, unix.EMSGSIZE):
		s.counters.drop(forward.TooBig, 1)
	default:
		s.counters.drop(forward.SendFailed, 1)
	}
}
