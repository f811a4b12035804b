package xdp

import (
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// succeed puts our programs in the place of those whose maps we have adopted. Either
// can work with the other's frames, so the order does not matter to a packet.
func (p *Path) succeed(entrances []nic.Entrance) error {
	if err := p.adopt(); err != nil {
		return err
	}
	if err := p.Admit(entrances); err != nil {
		return err
	}
	if err := p.seedSerials(); err != nil {
		return err
	}
	if err := p.links.start(entrances); err != nil {
		return err
	}
	return errors.Join(p.renewFanouts(), p.discount())
}

// begin attaches the first program with new maps. It admits no frame until those of any
// program before it have left, since the kernel would run one second program on both kinds.
// For that moment the bearers' sockets do the work.
func (p *Path) begin(entrances []nic.Entrance) error {
	err := p.links.start(entrances)
	if err == nil && p.pins != nil {
		if err = p.pinMaps(); err != nil {
			err = fmt.Errorf("pin in %s: %w", p.options.PinDir, err)
		}
	}
	if p.waiting {
		err = errors.Join(err, p.barrier())
	}
	return errors.Join(err, p.Admit(entrances))
}

// Waiting reports whether programs with other maps are still forwarding in our place.
func (p *Path) Waiting() bool { return p.waiting }

// TakeOver ends the wait. From then on, only the ports that were put are forwarded.
// It must not run beside [Path.Attach].
func (p *Path) TakeOver(entrances []nic.Entrance) error {
	err := p.Admit(nil)
	if err == nil {
		err = p.begin(entrances)
	}
	p.waiting = err != nil
	return err
}

// Admit has the first program take the frames of the entrances that are open, and no others.
// A frame that meets an entry half written goes to the kernel, and so to its bearer's socket.
func (p *Path) Admit(entrances []nic.Entrance) error {
	var want [bpf.MSFLimitMAX_ENTRANCES]bpf.MSFEntrance
	entries := compileEntrances(entrances)
	copy(want[:], entries)
	if want != p.entrances {
		p.entrances = want
		if err := p.objects.Entrances.Set(want); err != nil {
			return err
		}
	}
	if len(entries) > len(want) {
		return fmt.Errorf("MB2-U has %d ways in, by NIC, Ethernet address and VLAN; the limit for XDP is %d", len(entries), len(want))
	}
	return nil
}
