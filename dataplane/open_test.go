package dataplane_test

import (
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/vishvananda/netlink/nl"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

func (r *rig) attachMode() uint32 { return r.link(r.gateway, "mb2").Attrs().Xdp.AttachMode }

func (r *rig) usePins() {
	fs, err := netlab.NewBPFFS()
	check.OK(r, err)
	r.options.PinDir = check.Close(r, fs).Path() + "/msfu"
}

func (r *rig) expectRefusal(want string) {
	r.Helper()
	engine, err := dataplane.Open(r.options)
	if err == nil {
		check.Close(r, engine)
		r.Fatalf("opened, want an error with %q", want)
	}
	check.Contains(r, err.Error(), want)
}

func TestAutoAttachesNativelyAndDetaches(t *testing.T) {
	r := newRig(t, dataplane.Auto, false)
	r.options.PinDir = t.TempDir() // Not a BPF file system.
	r.open()
	check.Equal(t, "the engine", r.engine.Kind(), dataplane.XDP)
	check.Equal(t, "the attach mode", r.attachMode(), nl.XDP_ATTACHED_DRV)

	check.OK(t, r.engine.Close())
	check.Equal(t, "the attach mode after Close", r.attachMode(), nl.XDP_ATTACHED_NONE)
}

func TestXDPIsRefusedWithTheCause(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	check.Close(t, check.Must(r.gateway.AttachPass("mb2", netlab.NativeXDP)))
	r.expectRefusal("mb2: another XDP program is attached")
	r.options.Interfaces = []string{"none"}
	r.expectRefusal("none: no such interface")
	r.options.Interfaces = nil
	r.options.Addr = addr("192.0.2.200")
	r.expectRefusal("192.0.2.200 is not an address of this host")
	r.options.Addr = addr("127.0.0.2")
	r.expectRefusal("lo: its driver has no native XDP")

	var log strings.Builder
	r.options.Kind = dataplane.Auto
	r.options.Log = slog.New(slog.NewTextHandler(&log, nil))
	r.open()
	check.Equal(t, "what auto chose on loopback", r.engine.Kind(), dataplane.Socket)
	check.Contains(t, log.String(), `msg="engine chosen" engine=socket why="lo: its driver has no native XDP"`)
}

func TestPinnedLegsOutliveTheEngine(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.usePins()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	for n := range 2 {
		r.open()
		r.expectRefusal("in use by a running msfu")
		r.put(leg)
		check.OK(t, r.engine.Close())
		r.send(media.Voice(n))
		r.expect(receiver, media.Voice(n))
	}

	check.OK(t, dataplane.Unload(r.options.PinDir))
	left, err := os.ReadDir(r.options.PinDir)
	check.OK(t, err)
	check.Equal(t, "pins after Unload", len(left), 0)
	check.Equal(t, "the attach mode after Unload", r.attachMode(), nl.XDP_ATTACHED_NONE)
}

func TestSocketEngineRemovesAnEarlierProgram(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.usePins()
	old, atOld := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.open()
	r.put(old)
	check.OK(t, r.engine.Close())

	r.options.Kind = dataplane.Socket
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6001")
	r.open()
	r.put(leg)
	r.send(media.Voice(0))
	r.expect(atOld, media.Voice(0))
	check.OK(t, r.engine.TakeOver())
	r.send(media.Voice(1))
	r.expect(receiver, media.Voice(1))

	r.put(old)
	r.expectNoMore(atOld)
}
