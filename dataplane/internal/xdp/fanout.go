package xdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// interfaces lists the interface index of each leg, in order, then zeros.
type interfaces [forward.MaxLegs]uint32

// fanouts keeps one device map per list of interfaces in use. Adding one makes
// the kernel wait for an RCU grace period, so plans share them.
type fanouts struct {
	table  *ebpf.Map
	spec   *ebpf.MapSpec
	egress *ebpf.Program
	slots  []fanout
}

type fanout struct {
	interfaces interfaces
	users      int
}

// acquire returns the number of the fan-out for set.
func (f *fanouts) acquire(set interfaces) (uint32, error) {
	i := slices.IndexFunc(f.slots, func(s fanout) bool { return s.users > 0 && s.interfaces == set })
	if i < 0 {
		if i = slices.IndexFunc(f.slots, func(s fanout) bool { return s.users == 0 }); i < 0 {
			i, f.slots = len(f.slots), append(f.slots, fanout{})
		}
		if err := f.install(uint32(i), set); err != nil {
			return 0, err
		}
		f.slots[i].interfaces = set
	}
	f.slots[i].users++
	return uint32(i), nil
}

// release ends one use. An unused map stays in the table until its slot is
// needed, but is never used again: the kernel drops the entries of a deleted
// interface, and its index may come back.
func (f *fanouts) release(number uint32) { f.slots[number].users-- }

func (f *fanouts) install(number uint32, set interfaces) error {
	if number >= uint32(bpf.MSFLimitMAX_FANOUTS) {
		return fmt.Errorf("more than %d different sets of interfaces are in use", bpf.MSFLimitMAX_FANOUTS)
	}
	devices, err := ebpf.NewMap(f.spec)
	if err != nil {
		return fmt.Errorf("create device map: %w", err)
	}
	for i, index := range set {
		if index != 0 && err == nil {
			err = devices.Put(uint32(i), bpf.MSFFanoutEntry{Ifindex: index, Program: uint32(f.egress.FD())})
		}
	}
	if err == nil {
		err = f.table.Put(number, devices)
	}
	if err = errors.Join(err, devices.Close()); err != nil {
		return fmt.Errorf("fill device map: %w", err)
	}
	return nil
}
