package bench

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
)

const (
	processedWindow = 200 * time.Millisecond
	// Each frame of voice goes to all bearers in so many steps, of bursts of so many packets.
	stepsPerFrame  = 20
	processedBurst = 25

	// DefaultProcessedBearers is the aim for one core.
	DefaultProcessedBearers = 5000
	// A number of bearers must fill whole bursts, and fit the lab's range of ports.
	processedBearersUnit = stepsPerFrame * processedBurst
	maxProcessedBearers  = 10_000
)

// CheckProcessedBearers returns an error unless [Options.ProcessedBearers] may have that value.
func CheckProcessedBearers(count int) error {
	isInRange := count >= processedBearersUnit && count <= maxProcessedBearers
	if !isInRange || count%processedBearersUnit != 0 {
		return fmt.Errorf("%d is not a multiple of %d from %[2]d to %d",
			count, processedBearersUnit, maxProcessedBearers)
	}
	return nil
}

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
	g.lab, err = lab.New(ctx, o.Lab)
	if err != nil {
		return err
	}
	defer closeLab(g.lab, &err)
	if g.lab.Loopback != nil {
		r.skip(g.lab)
		return nil
	}
	if err := g.start(ctx); err != nil {
		return err
	}
	g.ports = make([]uint16, o.ProcessedBearers)
	err = inParallel(o.ProcessedBearers, func(i int) error {
		request := lab.VoiceBearer(1)
		request.ROHC = lab.ROHCRequests()
		request.FEC = lab.FECRequest(processedWindow)
		bearer, err := g.as.Activate(ctx, request)
		g.ports[i] = bearer.Address.Port()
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
	const warmUpFrames = voiceRate / 2 // In these, msfu makes its contexts and buffers.
	m := g.meter
	if err := m.prepare(g.ports, voiceBytes, processedBurst, false); err != nil {
		return Processed{}, err
	}
	// Compressed packets and repair packets have other lengths than what was sent.
	if err := m.objects.PayloadLength.Set(uint32(0)); err != nil {
		return Processed{}, err
	}
	cpu, err := chooseCPU()
	if err != nil {
		return Processed{}, err
	}
	defer cpu.unpin(g.pids, &err)
	if err := cpu.pin(g.pids); err != nil {
		return Processed{}, err
	}
	if err := g.talk(ctx, 0, warmUpFrames); err != nil {
		return Processed{}, err
	}

	msfu := g.lab.MSFU.Process.Pid
	chainTime := func() time.Duration {
		return readClock(unix.CLOCK_THREAD_CPUTIME_ID) + cpuTime(slices.Concat(g.pids, cpu.ksoftirqd)...)
	}
	deliveredBefore := m.delivered()
	began := time.Now()
	chainBefore := chainTime()
	msfuBefore := cpuTime(msfu)
	if err := g.talk(ctx, warmUpFrames, frames); err != nil {
		return Processed{}, err
	}
	seconds := time.Since(began).Seconds()
	delivered := m.delivered() - deliveredBefore
	chainUsed := chainTime() - chainBefore
	msfuUsed := cpuTime(msfu) - msfuBefore

	sent := float64(frames * len(g.ports))
	if delivered == 0 {
		return Processed{}, fmt.Errorf("none of %.0f packets arrived", sent)
	}
	time.Sleep(2 * processedWindow) // The repair packets of the last blocks are still to come.
	carried, err := g.carriedShare(ctx, (warmUpFrames+frames)*len(g.ports))
	nanosPerPacket := float64(chainUsed) / sent
	return Processed{
		Gateway:        g.name,
		Bearers:        len(g.ports),
		PacketsIn:      sent / seconds,
		PacketsOut:     float64(delivered) / seconds,
		Loss:           1 - carried,
		CPUNanos:       nanosPerPacket,
		OwnNanos:       float64(msfuUsed) / sent,
		BearersPerCore: 1e9 / voiceRate / nanosPerPacket * carried,
	}, err
}

// carriedShare is the share of the offered packets that msfu processed, times the share of its
// output that arrived.
func (g *gateway) carriedShare(ctx context.Context, offered int) (float64, error) {
	metrics, err := g.lab.MSFU.Metrics(ctx)
	if err != nil {
		return 0, err
	}
	sum := func(name string) (total float64) {
		for series, value := range metrics {
			if strings.HasPrefix(series, name+"{") {
				total += value
			}
		}
		return total
	}
	processed := sum("msfu_received_packets_total") - sum("msfu_dropped_packets_total")
	arrivedShare := float64(g.meter.delivered()) / sum("msfu_sent_packets_total")
	return processed / float64(offered) * arrivedShare, nil
}

// talk gives every bearer some frames of one RTP stream, at the pace of speech. It catches up after a stall.
func (g *gateway) talk(ctx context.Context, first, frames int) error {
	const gap = time.Second / voiceRate / stepsPerFrame
	burstsPerStep := len(g.ports) / processedBearersUnit
	began := readClock(unix.CLOCK_MONOTONIC)
	for step := range frames * stepsPerFrame {
		if step%stepsPerFrame == 0 {
			frame := first + step/stepsPerFrame
			g.meter.setPayload(packetOnVoiceFlow(frame, media.Voice(frame)))
		}
		sleepUntil(began + time.Duration(step)*gap)
		if _, err := g.meter.send(burstsPerStep); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}
