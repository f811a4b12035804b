package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
)

const (
	processedBearers = 5000
	processedWindow  = 200 * time.Millisecond
	// Each frame of voice goes to all bearers in so many steps, of bursts of so many packets.
	stepsPerFrame, processedBurst = 20, 25
)

// Processed is how voice bearers with ROHC and FEC were carried in real time, on one
// core together with the sender and the receiver.
type Processed struct {
	Gateway string `json:"gateway"`
	Bearers int    `json:"bearers"`
	// PacketsIn were sent, and PacketsOut received with the repair packets, per second.
	PacketsIn  float64 `json:"packets_in_per_second"`
	PacketsOut float64 `json:"packets_out_per_second"`
	// Loss is the share of the voice that msfu did not process, or of its output that did not arrive.
	Loss float64 `json:"loss"`
	// CPUNanos is the whole chain's time for one packet of voice, and OwnNanos the msfu process's part.
	CPUNanos float64 `json:"cpu_ns_per_packet"`
	OwnNanos float64 `json:"msfu_cpu_ns_per_packet"`
	// BearersPerCore is how many would fill the core, all talking at once. What was lost does not count.
	BearersPerCore float64 `json:"bearers_per_core"`
}

func (r *Report) processed(ctx context.Context, o Options) (err error) {
	g := &gateway{name: xdpEngine}
	if o.Lab.Engine == socketEngine {
		g.name = socketEngine
	}
	if g.lab, err = lab.New(ctx, o.Lab); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, g.lab.Close()) }()
	if g.lab.Loopback != nil {
		r.skip(g.lab)
		return nil
	}
	if err := g.start(ctx); err != nil {
		return err
	}
	g.ports = make([]uint16, processedBearers)
	err = inParallel(processedBearers, func(i int) error {
		request := lab.VoiceBearer(1)
		request.ROHC, request.FEC = lab.ROHCRequests(), lab.FECRequest(processedWindow)
		b, err := g.as.Activate(ctx, request)
		g.ports[i] = b.Address.Port()
		return err
	})
	if err != nil {
		return err
	}
	frames := 10 * voiceRate
	if o.Quick {
		frames = voiceRate
	}
	result, err := g.measureProcessed(ctx, frames)
	r.Processed = append(r.Processed, result)
	return err
}

func (g *gateway) measureProcessed(ctx context.Context, frames int) (_ Processed, err error) {
	const warmUp = voiceRate / 2 // Frames, in which contexts and buffers are made.
	c, err := chooseCore()
	if err != nil {
		return Processed{}, err
	}
	m := g.meter
	msfu := g.lab.MSFU.Process.Pid
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer func() { err = errors.Join(err, unix.SchedSetaffinity(0, &c.all), c.confine(g.pids, false)) }()
	err = errors.Join(m.prepare(g.ports, voiceBytes, processedBurst, false), m.objects.PayloadLength.Set(uint32(0)), unix.SchedSetaffinity(0, &c.only), c.confine(g.pids, true))
	if err = errors.Join(err, g.talk(ctx, 0, warmUp)); err != nil {
		return Processed{}, err
	}
	chain := func() time.Duration {
		return readClock(unix.CLOCK_THREAD_CPUTIME_ID) + cpuTime(slices.Concat(g.pids, c.helpers)...)
	}
	first := m.delivered()
	began := time.Now()
	cpu := -chain()
	own := -cpuTime(msfu)
	if err := g.talk(ctx, warmUp, frames); err != nil {
		return Processed{}, err
	}
	wall := time.Since(began).Seconds()
	sent := float64(frames * processedBearers)
	delivered := m.delivered() - first
	perPacket := float64(cpu+chain()) / sent
	ownPerPacket := float64(own+cpuTime(msfu)) / sent
	time.Sleep(2 * processedWindow)
	counters, err := g.lab.MSFU.Metrics(ctx)
	sum := func(name string) (total float64) {
		for series, value := range counters {
			if strings.HasPrefix(series, name+"{") {
				total += value
			}
		}
		return total
	}
	offered := float64((warmUp + frames) * processedBearers)
	kept := (sum("msfu_received_packets_total") - sum("msfu_dropped_packets_total")) / offered * float64(m.delivered()) / sum("msfu_sent_packets_total")
	if err == nil && delivered == 0 {
		err = fmt.Errorf("none of %.0f packets arrived", sent)
	}
	return Processed{g.name, processedBearers, sent / wall, float64(delivered) / wall, 1 - kept, perPacket, ownPerPacket, 1e9 / voiceRate / perPacket * kept}, err
}

// talk gives every bearer some frames of one RTP stream, at the pace of speech. It catches up after a stall.
func (g *gateway) talk(ctx context.Context, first, frames int) error {
	const gap = time.Second / voiceRate / stepsPerFrame
	from := netip.AddrPortFrom(lab.Announced().Source, lab.MediaPort)
	to := netip.AddrPortFrom(lab.Announced().Group, lab.MediaPort)
	began := readClock(unix.CLOCK_MONOTONIC)
	for step := range frames * stepsPerFrame {
		n := first + step/stepsPerFrame
		if step%stepsPerFrame == 0 {
			g.meter.load(media.Numbered(from, to, n, media.Voice(n)))
		}
		sleepUntil(began + time.Duration(step)*gap)
		_, err := g.meter.send(processedBearers / stepsPerFrame / processedBurst)
		if err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
	}
	return nil
}
