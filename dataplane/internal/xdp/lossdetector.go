package xdp

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
)

const (
	// badSamplesToSuspend is how many bad samples in a row show that a loss persists. One or two are
	// usual when a link changes, until the plans have been updated.
	badSamplesToSuspend = 3
	// lossSuspension is how long sockets first do the work after a persistent loss.
	lossSuspension = 10 * time.Minute
	// streakTimeout is how long a bad sample counts if no frame follows it.
	streakTimeout = time.Minute
)

// health is what one sample shows.
type health int

const (
	// noFrames is neither good nor bad, since a talk group is mostly silent.
	noFrames health = iota
	healthy
	losing
)

// streak counts the bad samples since the last good one, and begins a suspension when there are too many.
type streak struct {
	badSamples int
	lastBad    time.Time
	suspension
}

func (s *streak) note(sample health, why string) {
	if sample == healthy || time.Since(s.lastBad) > streakTimeout {
		s.badSamples = 0
	}
	isSuspended := s.reason() != ""
	if sample != losing || isSuspended {
		return
	}

	s.badSamples++
	s.lastBad = time.Now()
	if s.badSamples == badSamplesToSuspend {
		s.badSamples = 0
		s.begin(why, lossSuspension)
	}
}

// lossDetector tells persistent losses from passing ones. A driver may claim what it cannot do,
// and XDP is never told that a frame was lost.
type lossDetector struct {
	previous Sample
	// redirecting is about the copies that the kernel makes.
	redirecting streak
	// transmitting is about the driver of each interface that has refused frames.
	transmitting map[uint32]*streak
}

// note takes a sample. It returns the interfaces that no longer refuse frames, whose counts can go.
func (d *lossDetector) note(sample Sample) (recovered []uint32) {
	d.redirecting.note(redirectHealth(d.previous, sample),
		"the kernel made no copies of what XDP took; a driver that leaves no headroom does that")

	for ifindex, counts := range sample.refusing {
		driver := d.streakOf(ifindex)
		driverHealth := transmitHealth(d.previous.refusing[ifindex], counts)
		driver.note(driverHealth, "its driver kept refusing XDP frames")
		if driver.badSamples > 0 {
			continue
		}
		if driverHealth != losing {
			recovered = append(recovered, ifindex)
			delete(sample.refusing, ifindex)
		}
		// One that was ever suspended is kept, so that its next suspension is longer.
		if driver.count == 0 {
			delete(d.transmitting, ifindex)
		}
	}
	d.previous = sample
	return recovered
}

func (d *lossDetector) streakOf(ifindex uint32) *streak {
	if d.transmitting == nil {
		d.transmitting = map[uint32]*streak{}
	}
	if d.transmitting[ifindex] == nil {
		d.transmitting[ifindex] = &streak{}
	}
	return d.transmitting[ifindex]
}

// redirectHealth counts a sample as bad if the kernel has lost at least half of the copies.
func redirectHealth(before, now Sample) health {
	ordered := now.ordered - before.ordered
	notCopied := now.notCopied - before.notCopied
	switch {
	case notCopied > 0 && 2*notCopied >= ordered:
		return losing
	case ordered > 0:
		return healthy
	}
	return noFrames
}

// transmitHealth lets a full queue pass, as long as the driver takes some frames.
func transmitHealth(before, now bpf.MSFTransmissions) health {
	switch {
	case now.Errors > before.Errors:
		return losing
	case now.Taken > before.Taken:
		return healthy
	case now.Refused > before.Refused:
		return losing
	}
	return noFrames
}

// NoteLosses must be given each sample of [Path.TakeSample].
func (p *Path) NoteLosses(sample Sample) error {
	var errs []error
	for _, ifindex := range p.lossDetector.note(sample) {
		err := p.objects.RefusingLinks.Delete(ifindex)
		if !errors.Is(err, ebpf.ErrKeyNotExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// NewlyRefused returns how many frames each interface has refused since the sample that was last noted.
func (p *Path) NewlyRefused(sample Sample) map[int]uint64 {
	refused := map[int]uint64{}
	for ifindex, counts := range sample.refusing {
		before := p.lossDetector.previous.refusing[ifindex]
		refused[int(ifindex)] = counts.Refused - min(before.Refused, counts.Refused)
	}
	return refused
}

// KeepsLosingCopies reports whether the kernel has lost most copies for longer than a change of a link explains.
func (p *Path) KeepsLosingCopies() bool { return p.lossDetector.redirecting.badSamples > 1 }

// WhyCannotRedirect returns why XDP is not to take frames for now, or "".
func (p *Path) WhyCannotRedirect() string { return p.lossDetector.redirecting.reason() }

// WhyCannotSend returns why XDP is not to send on an interface for now, or "".
func (p *Path) WhyCannotSend(ifindex int) string {
	driver := p.lossDetector.transmitting[uint32(ifindex)]
	if driver == nil {
		return ""
	}
	return driver.reason()
}
