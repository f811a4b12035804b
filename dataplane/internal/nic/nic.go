// Package nic knows what the driver of a NIC can do with XDP. The kernel discards a redirected
// frame without telling the program if the driver cannot take it, so that must be known first.
//
// An [Inspector] describes a [NIC]. [NIC.Transmission] decides whether XDP may send there,
// drivers.go has what the kernel does not report, and advice.go has the advice of msfu doctor.
package nic

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// SafeMTU suits every driver. Some want a frame and its headroom in one buffer, which in
// Linux 6.1 allows 3,046 bytes with ice and 3,050 with i40e.
const SafeMTU = 3000

// features is a set of those in enum netdev_xdp_act.
type features uint64

const (
	featureBasic       features = 1 << 0
	featureRedirect    features = 1 << 1
	featureTransmit    features = 1 << 2
	featureMultiBuffer features = 1 << 5
)

func (f features) has(feature features) bool { return f&feature != 0 }

// NIC is an interface for which [route.Link.IsNIC] holds, at one moment.
type NIC struct {
	*route.Link
	Driver string

	traits traits
	// reported means that the kernel reports the features, as it does from Linux 6.3.
	reported bool
	features features
	// err is why the features or the queues could not be read.
	err error
	// queues and cpus are read only for a driver that needs a queue for each CPU.
	queues, cpus int
}

// RestartsLink reports whether attaching a first program may interrupt the link, for seconds.
func (n NIC) RestartsLink() bool { return n.Kind != route.KindVeth && !n.traits.keepsLink }

// SharesProgram reports whether frames reach its program under another interface's index.
func (n NIC) SharesProgram() bool { return n.traits.sharesProgram }

// HasXDP reports whether the driver is known to run programs.
func (n NIC) HasXDP() bool {
	if n.reported {
		return n.features.has(featureBasic)
	}
	return n.Native || n.Kind == route.KindVeth || n.traits.transmits || n.traits.neverTransmits
}

// cannotRedirect returns why an XDP program on the NIC could forward nothing. With no XDP at
// all, attaching says so.
func (n NIC) cannotRedirect() error {
	if n.features.has(featureBasic) && !n.features.has(featureRedirect) {
		return fmt.Errorf("%s: its driver has XDP, but cannot redirect frames", n.Name)
	}
	return nil
}

// Transmission says whether a NIC sends XDP frames.
type Transmission int

const (
	// CannotTransmit is also the answer when it is not known.
	CannotTransmit Transmission = iota
	// Transmits means that the kernel says so.
	Transmits
	// NeedsProgram means that it may once it has an XDP program.
	NeedsProgram
	// NeedsProbe means that only a frame can show, and that it is safe to try one.
	NeedsProbe
)

// Transmission says whether the NIC sends XDP frames and, unless it does already, why not.
func (n NIC) Transmission() (Transmission, string) {
	driver := fmt.Sprintf("the driver of %s (%s)", n.Name, n.Driver)
	switch {
	case n.err != nil:
		return CannotTransmit, fmt.Sprintf("cannot tell whether %s sends XDP frames: %v", n.Name, n.err)
	case n.queues < n.cpus:
		const format = "%s has %d queues for %d CPUs, and refuses XDP frames from the others; see ethtool -L"
		return CannotTransmit, fmt.Sprintf(format, n.Name, n.queues, n.cpus)
	case n.features.has(featureTransmit):
		return Transmits, ""
	case n.Kind == route.KindVeth:
		return n.probeIfUnreported(), fmt.Sprintf("the peer of veth %s takes no XDP frames; turn GRO on there", n.Name)
	case !n.HasXDP() && !n.reported:
		return CannotTransmit, driver + " is not known to send XDP frames"
	case !n.HasXDP(), n.traits.neverTransmits:
		return CannotTransmit, driver + " does not send XDP frames"
	case n.Native:
		return n.probeIfUnreported(), driver + " does not send XDP frames, even with a program"
	case n.HasProgram:
		return CannotTransmit, n.Name + " needs a native XDP program to send, and has another's in generic mode"
	}
	return NeedsProgram, n.Name + " sends XDP frames only with a program, which is about to be attached"
}

func (n NIC) probeIfUnreported() Transmission {
	if n.reported {
		return CannotTransmit
	}
	return NeedsProbe
}

// ExplainRefusal explains the error of attaching a program. The kernel gives only a number, which
// drivers use for different causes.
func (n NIC) ExplainRefusal(err error) error {
	unsupported := errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, ebpf.ErrNotSupported)
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return fmt.Errorf("%s: another XDP program is attached; "+
			"if an earlier msfu left it, run msfu unload with that one's configuration", n.Name)
	case unsupported && !n.HasXDP():
		return fmt.Errorf("%s: its driver has no native XDP", n.Name)
	}

	text := n.Name + ": native XDP refused"
	if errors.Is(err, unix.ERANGE) || n.mayRefuseMTU() {
		text += fmt.Sprintf(" with MTU %d; lower it to %d at both ends of the link", n.MTU, SafeMTU)
	}
	if n.traits.refusal != "" {
		text += fmt.Sprintf("; with %s, %s", n.Driver, n.traits.refusal)
	}
	if errno, isErrno := errors.AsType[unix.Errno](err); isErrno {
		err = errno // The library's words around it add nothing.
	}
	return fmt.Errorf("%s (%w)", text, err)
}

func (n NIC) mayRefuseMTU() bool { return n.MTU > SafeMTU && !n.features.has(featureMultiBuffer) }
