// Package xdp forwards bearers inside the kernel, with the programs of package bpf.
//
// No packet passes through this package, but for those that the programs hand over (handover.go).
// It loads the programs (path.go), attaches them (links.go), and writes each bearer's plan into their
// maps: start with [Path.Put] in plans.go, and see compile.go for which legs stay in the kernel.
// The maps and links are pinned (pins.go), so that the next process can adopt them (adopt.go).
//
// Packets are dropped in the C, at each DROP_ in bpf/src. counters.go reads those counts, and
// finds the copies that the kernel has lost without counting them.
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
	// Addr6 is the IPv6 address that goes with an IPv4 Addr at the start, or zero. The pinned maps do not depend on it.
	Addr6 netip.Addr
	// Ports are the first and the last that a bearer may have.
	Ports [2]uint16
	// PinDir, if set, keeps the programs attached after the process ends.
	PinDir string
}

// Path is the loaded programs and their maps. It serves one caller at a time, except where a method says otherwise.
type Path struct {
	options Options
	objects bpf.MSFObjects
	// mappings is the memory of the arrays that are mapped into this process.
	mappings  [][]byte
	links     *links
	pins      *pins
	handovers handovers
	// captures is nil until a bearer is captured.
	captures *captures
	// awaitsTakeOver is set while programs with other maps have the links.
	awaitsTakeOver bool

	tracepoint    link.Link
	tracepointErr error
	notCopied     atomic.Uint64
	lossDetector  lossDetector
	// orderedOffset is added to the copies ordered. See [Path.resyncTotals].
	orderedOffset uint64

	fanoutSpec *ebpf.MapSpec
	// noDevices is an empty fan-out.
	noDevices   *ebpf.Map
	fanouts     *table[interfaces]
	hops        *table[bpf.MSFHop]
	senders     *table[bpf.MSFSenderList]
	plans       *table[bpf.MSFPlan]
	ingressList [bpf.MSFLimitMAX_ENTRANCES]bpf.MSFEntrance
	// hotStates, counters and refusedSenders have an element for each port of the range.
	hotStates      []forward.HotState
	counters       []forward.BearerCounters
	refusedSenders []forward.AtomicAddr
	// details has nothing at index 0, so that no setting is zero.
	details     []bpf.MSFDetails
	freeDetails []uint16
	retired     []retiredSetting
}

// Open loads the programs and attaches them in the drivers' native mode. It adopts the
// pinned maps if it can, and their bearers go on. If programs with other maps are
// forwarding, they do so until [Path.TakeOver]. After an error, what was forwarding still is.
func Open(options Options, ingressNICs []nic.IngressNIC) (*Path, error) {
	p := &Path{options: options}
	if err := p.open(ingressNICs); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.handovers.reader.Go(p.handovers.read)
	return p, nil
}

func (p *Path) open(ingressNICs []nic.IngressNIC) (err error) {
	if p.options.PinDir != "" {
		p.pins, err = openPins(p.options.PinDir)
		if err != nil {
			return err
		}
	}
	adopted, err := p.load()
	if err != nil {
		return err
	}
	if err := p.SetAddr6(p.options.Addr6); err != nil {
		return err
	}
	if err := p.openTables(); err != nil {
		return err
	}
	if err := p.openRing(); err != nil {
		return err
	}
	p.links = newLinks(p.pins, p.objects.MsfIdle, p.objects.MsfIngress)
	p.watchDrivers()

	switch {
	case adopted:
		return p.startWithAdoptedMaps(ingressNICs)
	case p.pins.isForwarding():
		p.awaitsTakeOver = true
		return nil
	default:
		return p.startWithNewMaps(ingressNICs)
	}
}

// load loads the programs, and reports whether they use the maps that an earlier process pinned.
func (p *Path) load() (adopted bool, err error) {
	spec, err := loadSpec(p.options)
	if err != nil {
		return false, err
	}
	pinned := p.openPinnedMaps(spec)
	defer closeMaps(pinned)

	_ = rlimit.RemoveMemlock() // If it was needed, loading says so.
	err = spec.LoadAndAssign(&p.objects, &ebpf.CollectionOptions{MapReplacements: pinned})
	if lacksRights(err) {
		return false, ErrNoRights
	}
	if err != nil {
		return false, fmt.Errorf("load BPF programs: %w", err)
	}
	p.fanoutSpec = spec.Maps[bpf.MSFMapFanouts].InnerMap
	return pinned != nil, nil
}

// loadSpec sizes the maps for a range of ports, and sets the programs' constants.
func loadSpec(options Options) (*ebpf.CollectionSpec, error) {
	spec, err := bpf.LoadMSF()
	if err != nil {
		return nil, err
	}

	ports := uint32(options.Ports[1]-options.Ports[0]) + 1
	spec.Maps[bpf.MSFMapAccounts].MaxEntries = ports
	spec.Maps[bpf.MSFMapLedgers].MaxEntries = ports
	spec.Maps[bpf.MSFMapRefusedSenders].MaxEntries = ports
	spec.Maps[bpf.MSFMapReservePlaces].MaxEntries = ports
	versions := min(1+ports+spareVersions, 1<<16)
	spec.Maps[bpf.MSFMapPlans].MaxEntries = versions
	spec.Maps[bpf.MSFMapDetails].MaxEntries = versions

	var localAddr [4]uint32
	putWords(localAddr[:], options.Addr)
	return spec, errors.Join(
		spec.Variables[bpf.MSFVarLocalAddr].Set(localAddr),
		spec.Variables[bpf.MSFVarLocalIsIpv6].Set(options.Addr.Is6()),
		spec.Variables[bpf.MSFVarFirstPort].Set(options.Ports[0]),
	)
}

// lacksRights reports whether loading failed for want of capabilities. Without
// CAP_PERFMON it is the verifier that refuses, as it would a faulty program.
func lacksRights(err error) bool {
	if errors.Is(err, unix.EACCES) {
		return lacksPerfmon()
	}
	return errors.Is(err, unix.EPERM)
}

// lacksPerfmon reports false if the capabilities cannot be read.
func lacksPerfmon() bool {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return false
	}
	effective := uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	return effective&(1<<unix.CAP_PERFMON|1<<unix.CAP_SYS_ADMIN) == 0
}

// TryLoad has the kernel check the programs, and attaches nothing. It returns why XDP is of no use, or nil.
func TryLoad(addr netip.Addr) error {
	p := &Path{options: Options{Addr: addr}}
	_, err := p.load()
	return errors.Join(err, p.objects.Close())
}

func (p *Path) openTables() (err error) {
	p.hotStates, err = mmapArray[forward.HotState](p, p.objects.Accounts)
	if err != nil {
		return err
	}
	p.counters, err = mmapArray[forward.BearerCounters](p, p.objects.Ledgers)
	if err != nil {
		return err
	}
	p.refusedSenders, err = mmapArray[forward.AtomicAddr](p, p.objects.RefusedSenders)
	if err != nil {
		return err
	}
	p.hops, err = sharedTable[bpf.MSFHop](p, "next hops", p.objects.Hops)
	if err != nil {
		return err
	}
	p.senders, err = sharedTable[bpf.MSFSenderList](p, "lists of senders", p.objects.SenderLists)
	if err != nil {
		return err
	}
	p.plans, err = sharedTable[bpf.MSFPlan](p, "plans", p.objects.Plans)
	if err != nil {
		return err
	}

	p.details, err = mmapArray[bpf.MSFDetails](p, p.objects.Details)
	if err != nil {
		return err
	}
	for index := len(p.details) - 1; index > 0; index-- {
		p.freeDetails = append(p.freeDetails, uint16(index))
	}

	p.fanouts = newTable("sets of interfaces", int(barrierIndex), p.writeFanout)
	p.noDevices, err = ebpf.NewMap(p.fanoutSpec)
	return err
}

func (p *Path) openRing() (err error) {
	p.handovers.reserveByOwner = map[string]uint64{}
	p.handovers.byVersion = map[uint64]HandOverFunc{}
	p.handovers.ring, err = ringbuf.NewReader(p.objects.Ring)
	if err != nil {
		return err
	}
	p.handovers.reserveByPort, err = mmapArray[atomic.Uint64](p, p.objects.ReservePlaces)
	return err
}

// Close releases what this process holds, so no [forward.State] of the path may be used afterwards.
// Pinned programs go on forwarding.
func (p *Path) Close() error {
	errs := []error{p.handovers.close(), p.captures.close()}
	if p.links != nil {
		errs = append(errs, p.links.close())
	}
	if p.tracepoint != nil {
		errs = append(errs, p.tracepoint.Close())
	}
	if p.pins != nil {
		errs = append(errs, p.pins.close())
	}
	for _, memory := range p.mappings {
		errs = append(errs, unix.Munmap(memory))
	}
	errs = append(errs, p.noDevices.Close(), p.objects.Close())
	return errors.Join(errs...)
}
