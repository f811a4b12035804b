package netlab

import (
	"errors"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// The modes of an XDP program.
const (
	NativeXDP  = link.XDPDriverMode
	GenericXDP = link.XDPGenericMode
)

// AttachPass gives a link an XDP program that does nothing, until the result is closed.
func (h *Host) AttachPass(name string, mode link.XDPAttachFlags) (attached link.Link, err error) {
	const xdpPass = 2
	instructions := asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: instructions})
	if err != nil {
		return nil, err
	}
	defer program.Close()
	err = h.OnLink(name, func(on netlink.Link) error {
		return h.Do(func() error {
			attached, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: on.Attrs().Index, Flags: mode})
			return err
		})
	})
	return attached, err
}

// XDPLink returns the ID of the BPF link that holds an interface's program. It changes if the
// program is detached and another attached, but not if one is swapped for another.
func (h *Host) XDPLink(name string) (link.ID, error) {
	on, err := h.Netlink.LinkByName(name)
	if err != nil {
		return 0, err
	}
	var links link.Iterator
	defer links.Close()
	for links.Next() {
		info, err := links.Link.Info()
		if err != nil || info.XDP() == nil {
			continue
		}
		if int(info.XDP().Ifindex) == on.Attrs().Index && uint32(info.Program) == on.Attrs().Xdp.ProgId {
			return info.ID, nil
		}
	}
	return 0, errors.Join(os.ErrNotExist, links.Err())
}
