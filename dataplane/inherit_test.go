package dataplane_test

import (
	"fmt"
	"net"
	"path/filepath"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink/nl"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func TestInheritedBearersKeepTheirMapEntriesUntilRemoved(t *testing.T) {
	const bearers = 12
	r := newRig(t, dataplane.XDP, false)
	r.usePins()
	r.open()
	receivers := map[uint16][]*net.UDPConn{}
	put := func(at uint16) {
		a, atA := r.tunnel(r.siteA, fmt.Sprint("198.51.100.2:", at))
		b, atB := r.tunnel(r.siteB, fmt.Sprint("203.0.113.2:", at))
		want := bearer(a, b)
		legCount := 1 + at%2
		want.Legs = want.Legs[:legCount]
		want.Marked = true
		want.DSCP = uint8(at % 5)
		receivers[at] = []*net.UDPConn{atA, atB}[:legCount]
		check.OK(t, r.engine.Put(at, want))
		r.engine.SetRevision(at, uint64(at))
	}
	for n := range uint16(bearers) {
		put(port + n)
	}
	check.OK(t, r.engine.Remove(port))
	delete(receivers, port)
	check.OK(t, r.engine.Close())

	r.open()
	check.Equal(t, "inherited", len(r.engine.Inherited()), bearers-1)
	check.Equal(t, "a removed bearer is outdated", r.engine.Outdated(port, port), true)
	check.Equal(t, "the same revision is outdated", r.engine.Outdated(port+1, port+1), false)
	check.Equal(t, "another revision is outdated", r.engine.Outdated(port+1, 1), true)
	check.Equal(t, "a port that was never used is outdated", r.engine.Outdated(port+99, 1), false)

	for n := range uint16(bearers) {
		put(port + bearers + n)
	}
	for at, conns := range receivers {
		r.sendFrom(r.sender, at, media.Voice(int(at)))
		for _, conn := range conns {
			r.expect(conn, media.Voice(int(at)))
		}
		check.OK(t, r.engine.Remove(at))
	}
	r.expectNoUserSpace()
	check.Eventually(t, "the maps are empty", func() bool { return r.stats().Entries == 0 })
}

func TestDamagedMapsAreRefusedAndLeftForwarding(t *testing.T) {
	r := newRig(t, dataplane.Auto, false)
	r.usePins()
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg)
	check.OK(t, r.engine.Close())
	accounts := check.Close(t, check.Must(ebpf.LoadPinnedMap(r.options.PinDir+"/msf_map_accounts", nil)))
	check.OK(t, accounts.Put(uint32(1), [8]uint64{1<<64 - 1}))
	r.expectRefusal("damaged at port 20001; msfu unload removes them")
	r.send(media.Voice(1))
	r.expect(receiver, media.Voice(1))
}

// The kernel refuses to update a link with a program of another attach type, as a new loader may give ours.
func TestALinkThatRefusesTheProgramIsLeftAlone(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.usePins()
	r.open()
	check.OK(t, r.engine.Close())
	pin := check.Must(filepath.Glob(r.options.PinDir + "/msf_link_*"))[0]
	check.OK(t, dataplane.Unload(r.options.PinDir))

	const xdpPass = 2
	passAll := asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}
	old := check.Close(t, check.Must(ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: passAll})))
	attached := check.Must(link.AttachXDP(link.XDPOptions{
		Program:   old,
		Interface: r.link(r.gateway, "mb2").Attrs().Index,
		Flags:     link.XDPDriverMode,
	}))
	check.OK(t, attached.Pin(pin))
	check.OK(t, attached.Close())

	r.open()
	check.Contains(t, fmt.Sprint(r.engine.TakeOver()), "mb2: the link "+pin+" refuses the new program")
	check.OK(t, r.engine.Close())
	check.Equal(t, "the attach mode", r.attachMode(), nl.XDP_ATTACHED_DRV)
}
