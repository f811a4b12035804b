// Package xdp forwards bearers inside the kernel, with the programs of package bpf.
package xdp

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// spareVersions is how many bearers can change before the path must wait for the
// frames in flight.
const spareVersions = 8192

// ErrNoRights means that the process may not load the programs.
var ErrNoRights = errors.New("no right to load BPF programs; XDP needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")

// Options configures a [Path].
type Options struct {
	Addr netip.Addr
	// Ports are the first and the last that a bearer may have.
	Ports [2]uint16
	// PinDir, if set, keeps the programs attached after the process ends.
	PinDir string
}

// Path is the loaded programs and their maps. It serves one caller at a time, except where a method says otherwise.
type Path struct {
	options    Options
	objects    bpf.MSFObjects
	mappings   [][]byte
	links      *links
	pins       *pins
	handovers  handovers
	tracepoint link.Link
	blind      error
	notCopied  atomic.Uint64
	losses     losses
	// surplus is added to the copies ordered. See [Path.discount].
	surplus uint64
	// waiting is set while programs with other maps have the links.
	waiting bool

	fanoutSpec *ebpf.MapSpec
	noDevices  *ebpf.Map
	fanouts    *table[interfaces]
	hops       *table[bpf.MSFHop]
	senders    *table[bpf.MSFSenderList]
	entrances  [bpf.MSFLimitMAX_ENTRANCES]bpf.MSFEntrance
	plans      *table[bpf.MSFPlan]
	heads      []forward.Head
	ledgers    []forward.Ledger
	// details has nothing in place 0, so that no setting is zero.
	details []bpf.MSFDetails
	free    []uint16
	retired []retired
}

// Open loads the programs and attaches them in the drivers' native mode. It adopts the
// pinned maps if it can, and their bearers go on. If programs with other maps are
// forwarding, they do so until [Path.TakeOver]. After an error, what was forwarding still is.
func Open(o Options, entrances []nic.Entrance) (*Path, error) {
	p := &Path{options: o}
	if err := p.open(entrances); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.handovers.reading.Go(p.handovers.read)
	return p, nil
}

func (p *Path) open(entrances []nic.Entrance) (err error) {
	if p.options.PinDir != "" {
		if p.pins, err = openPins(p.options.PinDir); err != nil {
			return err
		}
	}
	adopted, err := p.load()
	if err == nil {
		err = p.openTables()
	}
	if err != nil {
		return err
	}
	p.links = newLinks(p.pins, p.objects.MsfIdle, p.objects.MsfIngress)
	p.watchDrivers()
	if adopted {
		return p.succeed(entrances)
	}
	p.waiting = p.pins.forwarding()
	if p.waiting {
		return nil
	}
	return p.begin(entrances)
}

func (p *Path) load() (adopted bool, err error) {
	spec, err := bpf.LoadMSF()
	if err != nil {
		return false, err
	}
	o := p.options
	ports := uint32(o.Ports[1]-o.Ports[0]) + 1
	versions := min(1+ports+spareVersions, 1<<16)
	for name, length := range map[string]uint32{bpf.MSFMapAccounts: ports, bpf.MSFMapLedgers: ports, bpf.MSFMapPlans: versions, bpf.MSFMapDetails: versions} {
		spec.Maps[name].MaxEntries = length
	}
	spec.Maps[bpf.MSFMapReservePlaces].MaxEntries = ports
	var local [4]uint32
	putWords(local[:], o.Addr)
	if err := errors.Join(spec.Variables[bpf.MSFVarLocalAddr].Set(local), spec.Variables[bpf.MSFVarLocalIsIpv6].Set(o.Addr.Is6()),
		spec.Variables[bpf.MSFVarFirstPort].Set(o.Ports[0])); err != nil {
		return false, err
	}
	pinned := p.pinnedMaps(spec)
	defer closeMaps(pinned)
	_ = rlimit.RemoveMemlock() // If it was needed, loading says so.
	if err := spec.LoadAndAssign(&p.objects, &ebpf.CollectionOptions{MapReplacements: pinned}); lacksRights(err) {
		return false, ErrNoRights
	} else if err != nil {
		return false, fmt.Errorf("load BPF programs: %w", err)
	}
	p.fanoutSpec = spec.Maps[bpf.MSFMapFanouts].InnerMap
	return pinned != nil, nil
}

// lacksRights reports whether loading failed for want of capabilities. Without
// CAP_PERFMON it is the verifier that refuses, as it would a faulty program.
func lacksRights(err error) bool {
	var sets [2]unix.CapUserData
	if errors.Is(err, unix.EACCES) && unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) == nil {
		effective := uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
		return effective&(1<<unix.CAP_PERFMON|1<<unix.CAP_SYS_ADMIN) == 0
	}
	return errors.Is(err, unix.EPERM)
}

// TryLoad has the kernel check the programs, and attaches nothing. It returns why XDP is of no use, or nil.
func TryLoad(addr netip.Addr) error {
	p := &Path{options: Options{Addr: addr}}
	_, err := p.load()
	return errors.Join(err, p.objects.Close())
}

func (p *Path) openTables() error {
	var faults [9]error
	p.heads, faults[0] = share[forward.Head](p, p.objects.Accounts)
	p.ledgers, faults[1] = share[forward.Ledger](p, p.objects.Ledgers)
	p.hops, faults[2] = sharedTable[bpf.MSFHop](p, "next hops", p.objects.Hops)
	p.senders, faults[3] = sharedTable[bpf.MSFSenderList](p, "lists of senders", p.objects.SenderLists)
	p.plans, faults[4] = sharedTable[bpf.MSFPlan](p, "plans", p.objects.Plans)
	p.details, faults[5] = share[bpf.MSFDetails](p, p.objects.Details)
	p.noDevices, faults[6] = ebpf.NewMap(p.fanoutSpec)
	p.handovers.ring, faults[7] = ringbuf.NewReader(p.objects.Ring)
	p.handovers.reserves, faults[8] = share[atomic.Uint64](p, p.objects.ReservePlaces)
	p.handovers.places = map[string]uint64{}
	p.handovers.finish = map[uint64]Finisher{}
	p.fanouts = newTable("sets of interfaces", int(barrierPlace), p.writeFanout)
	for place := len(p.details) - 1; place > 0; place-- {
		p.free = append(p.free, uint16(place))
	}
	return errors.Join(faults[:]...)
}

// Close releases this process's hold, and with it the accounts. Pinned programs go
// on forwarding.
func (p *Path) Close() error {
	err := p.handovers.close()
	if p.links != nil {
		err = errors.Join(err, p.links.close())
	}
	if p.tracepoint != nil {
		err = errors.Join(err, p.tracepoint.Close())
	}
	if p.pins != nil {
		err = errors.Join(err, p.pins.close())
	}
	for _, memory := range p.mappings {
		err = errors.Join(err, unix.Munmap(memory))
	}
	return errors.Join(err, p.noDevices.Close(), p.objects.Close())
}
