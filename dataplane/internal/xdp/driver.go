package xdp

import (
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// watchDrivers starts counting the frames that drivers refuse. See bpf/src/driver.h.
func (p *Path) watchDrivers() {
	p.tracepoint, p.tracepointErr = link.AttachRawTracepoint(link.RawTracepointOptions{
		Name:    "xdp_devmap_xmit",
		Program: p.objects.MsfTransmitted,
	})
}

// TracepointError returns why the path cannot see what drivers do with its frames, or nil.
func (p *Path) TracepointError() error { return p.tracepointErr }

// Probe has XDP send one frame on a NIC, to its own address, and reports whether the driver took it.
func (p *Path) Probe(device nic.NIC) (bool, error) {
	if p.tracepointErr != nil {
		return false, p.tracepointErr
	}
	if err := p.objects.ProbeIfindex.Set(uint32(device.Index)); err != nil {
		return false, err
	}
	if err := p.objects.ProbeTaken.Set(uint32(0)); err != nil {
		return false, err
	}

	const shortestFrame = 60
	localExperiment := []byte{0x88, 0xB5} // An EtherType of IEEE 802.
	frame := make([]byte, shortestFrame)
	copy(frame, slices.Concat(device.MAC[:], device.MAC[:], localExperiment))
	_, err := p.objects.MsfProbe.Run(&ebpf.RunOptions{Data: frame, Flags: unix.BPF_F_TEST_XDP_LIVE_FRAMES})
	if err != nil {
		return false, err
	}

	var taken uint32
	err = p.objects.ProbeTaken.Get(&taken)
	return taken != 0, err
}
