package xdp

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
)

const (
	// lastingSamples is how many bad samples make a loss a lasting one. One or two are usual
	// when a link changes, until the plans have followed.
	lastingSamples = 3
	// lossSuspension is how long sockets first do the work after a lasting loss.
	lossSuspension = 10 * time.Minute
	// streakMemory is how long a bad sample counts if no frame follows it.
	streakMemory = time.Minute
)

// streak counts the bad samples since the last good one. A sample without frames is neither,
// since a talk group is mostly silent.
type streak struct {
	bad     int
	lastBad time.Time
	suspension
}

func (s *streak) note(bad, good bool, why string) {
	if good || time.Since(s.lastBad) > streakMemory {
		s.bad = 0
	}
	if !bad || s.reason() != "" {
		return
	}
	s.bad++
	s.lastBad = time.Now()
	if s.bad == lastingSamples {
		s.bad = 0
		s.begin(why, lossSuspension)
	}
}

// losses tells lasting losses from passing ones. A driver may claim what it cannot do,
// and XDP is never told that a frame was lost.
type losses struct {
	previous Sample
	// redirecting is about the copies that the kernel makes, and transmitting about each driver.
	redirecting  streak
	transmitting map[uint32]*streak
}

// note returns the interfaces that no longer refuse frames, whose counts can go.
func (l *losses) note(s Sample) (recovered []uint32) {
	ordered := s.ordered - l.previous.ordered
	notCopied := s.notCopied - l.previous.notCopied
	mostAreLost := notCopied > 0 && 2*notCopied >= ordered
	l.redirecting.note(mostAreLost, ordered > 0 && !mostAreLost, "the kernel made no copies of what XDP took; a driver that leaves no headroom does that")

	if l.transmitting == nil {
		l.transmitting = map[uint32]*streak{}
	}
	for index, now := range s.refusing {
		if l.transmitting[index] == nil {
			l.transmitting[index] = &streak{}
		}
		link := l.transmitting[index]
		bad, good := judgeTransmissions(l.previous.refusing[index], now)
		link.note(bad, good, "its driver kept refusing XDP frames")
		if link.bad == 0 && !bad {
			recovered = append(recovered, index)
			delete(s.refusing, index)
		}
		if link.bad == 0 && link.length == 0 {
			delete(l.transmitting, index)
		}
	}
	l.previous = s
	return recovered
}

// judgeTransmissions lets a full queue pass, as long as the driver takes some frames.
func judgeTransmissions(before, now bpf.MSFTransmissions) (bad, good bool) {
	tookSome := now.Taken > before.Taken
	bad = now.Errors > before.Errors || now.Refused > before.Refused && !tookSome
	return bad, tookSome && !bad
}

// NoteLosses takes each sample of [Path.Settle].
func (p *Path) NoteLosses(s Sample) (err error) {
	for _, index := range p.losses.note(s) {
		fault := p.objects.RefusingLinks.Delete(index)
		if !errors.Is(fault, ebpf.ErrKeyNotExist) {
			err = errors.Join(err, fault)
		}
	}
	return err
}

// CannotRedirect returns why XDP is not to take frames for now, or "".
func (p *Path) CannotRedirect() string { return p.losses.redirecting.reason() }

// Refuses returns why XDP is not to send on an interface for now, or "".
func (p *Path) Refuses(index int) string {
	link := p.losses.transmitting[uint32(index)]
	if link != nil {
		return link.reason()
	}
	return ""
}
