package xdp

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// startWithAdoptedMaps puts our programs in the place of those whose maps we have adopted. Either
// can work with the other's frames, so the order does not matter to a packet.
func (p *Path) startWithAdoptedMaps(ingressNICs []nic.IngressNIC) error {
	if err := p.adopt(); err != nil {
		return err
	}
	if err := p.SetIngress(ingressNICs); err != nil {
		return err
	}
	if err := p.seedSerials(); err != nil {
		return err
	}
	if err := p.links.start(ingressNICs); err != nil {
		return err
	}
	renewErr := p.renewFanouts()
	resyncErr := p.resyncTotals()
	return errors.Join(renewErr, resyncErr)
}

// startWithNewMaps attaches the ingress program. It lets that take no frame until those of any
// program before it have left, since the kernel would run one egress program on both kinds.
// For that moment the bearers' sockets do the work.
func (p *Path) startWithNewMaps(ingressNICs []nic.IngressNIC) error {
	errs := []error{p.attachAndPin(ingressNICs)}
	if p.awaitsTakeOver {
		errs = append(errs, p.barrier())
	}
	errs = append(errs, p.SetIngress(ingressNICs))
	return errors.Join(errs...)
}

func (p *Path) attachAndPin(ingressNICs []nic.IngressNIC) error {
	if err := p.links.start(ingressNICs); err != nil {
		return err
	}
	if p.pins == nil {
		return nil
	}
	if err := p.pinMaps(); err != nil {
		return fmt.Errorf("pin in %s: %w", p.options.PinDir, err)
	}
	return nil
}

// AwaitsTakeOver reports whether programs with other maps are still forwarding in our place.
func (p *Path) AwaitsTakeOver() bool { return p.awaitsTakeOver }

// TakeOver replaces those programs, and is for a path that awaits that. From then on, only
// the ports that were put are forwarded. It must not run beside [Path.Attach].
func (p *Path) TakeOver(ingressNICs []nic.IngressNIC) error {
	if err := p.SetIngress(nil); err != nil {
		return err
	}
	if err := p.startWithNewMaps(ingressNICs); err != nil {
		return err
	}
	p.awaitsTakeOver = false
	return nil
}

// SetAddr6 replaces [Options.Addr6]. The programs take frames for it only on the NICs that
// [Path.SetIngress] has been given for it.
func (p *Path) SetAddr6(addr netip.Addr) error {
	var words [4]uint32
	putWords(words[:], addr)
	return p.objects.LocalAddr6.Set(words)
}

// SetIngress has the ingress program take the frames that the host would accept on these NICs, and
// no others. A frame that meets an entry half written goes to the kernel, and so to its bearer's socket.
func (p *Path) SetIngress(ingressNICs []nic.IngressNIC) error {
	var list [bpf.MSFLimitMAX_ENTRANCES]bpf.MSFEntrance
	entries := compileIngressList(ingressNICs)
	copy(list[:], entries)
	if list != p.ingressList {
		p.ingressList = list
		if err := p.objects.Entrances.Set(list); err != nil {
			return err
		}
	}
	if len(entries) > len(list) {
		return fmt.Errorf("MB2-U has %d ways in, by NIC, Ethernet address and VLAN; the limit for XDP is %d",
			len(entries), len(list))
	}
	return nil
}
