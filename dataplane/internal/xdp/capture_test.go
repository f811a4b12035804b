package xdp

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/tap"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/need"
)

const capturedPort = 20000

// detachedPath is the programs, attached to nothing, with a bearer that allows no sender.
type detachedPath struct {
	*Path
	tb            testing.TB
	packet, frame []byte
}

func newDetachedPath(tb testing.TB) detachedPath {
	need.Met(tb, "the right to load XDP programs", features.HaveProgramType(ebpf.XDP))
	local := netip.MustParseAddr("192.0.2.1")
	p := check.Close(tb, &Path{options: Options{Addr: local, Ports: [2]uint16{capturedPort, capturedPort + 1}}})
	check.Must(p.load())
	check.OK(tb, p.openTables())
	p.State(capturedPort).Setting.Store(uint64(newSetting(0, 1, &bpf.MSFDetails{})))
	check.OK(tb, p.objects.Entrances.Set([bpf.MSFLimitMAX_ENTRANCES]bpf.MSFEntrance{{Mac: 0x020202020202}}))

	from := netip.MustParseAddrPort("192.0.2.9:4000")
	packet := media.Packet(from, netip.AddrPortFrom(local, capturedPort), []byte("voice"))
	padding := make([]byte, 13)
	frame := slices.Concat(bytes.Repeat([]byte{2}, 12), []byte{0x08, 0x00}, packet, padding)
	return detachedPath{Path: p, tb: tb, packet: packet, frame: frame}
}

func (p detachedPath) receive() {
	check.Must(p.objects.MsfIngress.Run(&ebpf.RunOptions{Data: p.frame}))
}

func (p detachedPath) capturesUntil() (until uint64) {
	check.OK(p.tb, p.objects.CapturesUntil.Get(&until))
	return until
}

// A process that is killed removes no tap, and renews none.
func TestTheProgramsSwitchOffATapThatIsNotRenewed(t *testing.T) {
	p := newDetachedPath(t)
	captured := tap.New()
	queue := captured.Attach()
	check.OK(t, p.AddTap(capturedPort, captured))
	check.OK(t, p.CaptureFor(time.Hour))
	p.receive()
	p.ReadCaptured()
	packets, _ := queue.Take(1 << 20)
	check.Equal(t, "the packets, received and dropped", len(packets), 2)
	check.Equal(t, "the packet, without its frame", packets[1].Data, p.packet)

	check.OK(t, p.objects.CapturesUntil.Set(uint64(1))) // That was just after the boot.
	p.receive()
	p.ReadCaptured()
	check.Equal(t, "nothing more was copied", queue.IsEmpty(), true)
	check.Equal(t, "the end of the captures", p.capturesUntil(), 0)

	check.OK(t, p.CaptureFor(time.Hour))
	check.OK(t, p.RemoveTap(capturedPort, captured))
	check.Equal(t, "the end of the captures, without a tap", p.capturesUntil(), 0)
}

// BenchmarkTap compares the ingress program's time for a refused packet, which passes both of its hooks,
// with its time while nothing is captured.
func BenchmarkTap(b *testing.B) {
	p := newDetachedPath(b)
	fastest := func() float64 {
		least := time.Hour
		for range 50 {
			_, took, err := p.objects.MsfIngress.Benchmark(p.frame, 10000, nil)
			check.OK(b, err)
			least = min(least, took)
		}
		return float64(least)
	}
	withTap := func(port uint16) float64 {
		captured := tap.New()
		captured.Attach()
		check.OK(b, p.AddTap(port, captured))
		check.OK(b, p.CaptureFor(time.Hour))
		took := fastest()
		check.OK(b, p.RemoveTap(port, captured))
		return took
	}
	for b.Loop() {
		off := fastest()
		b.ReportMetric(off, "ns/packet")
		b.ReportMetric(withTap(capturedPort+1)/off, "other_bearer/off")
		b.ReportMetric(withTap(capturedPort)/off, "flooded_bearer/off")
	}
}
