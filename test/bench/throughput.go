package bench

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// window is how many packets are sent before the sender waits for them. No gateway
	// then spends time on packets that it has to drop.
	window = 512
	// roundTime is the least that one round takes. It also gives each bearer a packet.
	roundTime = 25 * time.Millisecond
	// A veth's ring holds 256 frames.
	maxBurst, maxBurstCopies = 32, 128
)

// Load is one kind of traffic.
type Load struct {
	// Bytes is the length of each MB2-U payload.
	Bytes   int `json:"bytes"`
	Legs    int `json:"legs"`
	Bearers int `json:"bearers"`
}

// Throughput is how one gateway carried a load, on one core together with the sender
// and the receiver. Its rates are the medians of the rounds.
type Throughput struct {
	Gateway string `json:"gateway"`
	Load
	// PacketsIn were sent, and PacketsOut and BitsOut of payload received, per second.
	PacketsIn  float64 `json:"packets_in_per_second"`
	PacketsOut float64 `json:"packets_out_per_second"`
	BitsOut    float64 `json:"bits_out_per_second"`
	// Loss is the share of all copies that did not arrive.
	Loss float64 `json:"loss"`
	// CPUNanos is the whole chain's time for one packet and all its copies.
	CPUNanos float64 `json:"cpu_ns_per_packet"`
	// PerCPUSecond counts the copies received.
	PerCPUSecond float64 `json:"delivered_per_cpu_second"`
}

// trial collects the rounds of one gateway and load.
type trial struct {
	*gateway
	load   Load
	rounds []round
}

type round struct {
	sent, delivered float64
	wall, cpu       time.Duration
}

// measureThroughput lets the trials take turns.
func measureThroughput(ctx context.Context, trials []*trial, rounds int) (results []Throughput, err error) {
	c, err := chooseCore()
	if err != nil {
		return nil, err
	}
	var pids []int
	for _, t := range trials {
		pids = append(pids, t.pids...)
	}
	slices.Sort(pids)
	pids = slices.Compact(pids)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer func() { err = errors.Join(err, unix.SchedSetaffinity(0, &c.all), c.confine(pids, false)) }()
	if err := errors.Join(unix.SchedSetaffinity(0, &c.only), c.confine(pids, true)); err != nil {
		return nil, fmt.Errorf("move to one core: %w", err)
	}
	// The first round warms up.
	for range rounds + 1 {
		for _, t := range trials {
			if err := errors.Join(ctx.Err(), t.run(c.helpers)); err != nil {
				return nil, fmt.Errorf("%s: %w", t.name, err)
			}
		}
	}
	for _, t := range trials {
		results = append(results, t.result(t.rounds[1:]))
	}
	return results, nil
}

// run takes one round. The kernel charges the work of every link and XDP program to
// the thread that sent the packet: this one, or the gateway's.
func (t *trial) run(helpers []int) error {
	m, burst := t.meter, min(maxBurst, maxBurstCopies/t.load.Legs)
	if err := m.prepare(t.ports[:t.load.Bearers], t.load.Bytes, burst, false); err != nil {
		return err
	}
	others := slices.Concat(t.pids, helpers)
	sent, first, cpu, began := 0, m.delivered(), -cpuTime(others...), time.Now()
	for sent < t.load.Bearers || time.Since(began) < roundTime {
		before, start := m.delivered(), readClock(unix.CLOCK_THREAD_CPUTIME_ID)
		n, err := m.send(window / burst)
		if err != nil {
			return err
		}
		sent, cpu = sent+n, cpu+readClock(unix.CLOCK_THREAD_CPUTIME_ID)-start
		m.await(before + n*t.load.Legs)
	}
	r := round{float64(sent), float64(m.delivered() - first), time.Since(began), cpu + cpuTime(others...)}
	if t.rounds = append(t.rounds, r); r.delivered == 0 && len(t.rounds) > 1 {
		return fmt.Errorf("none of %d packets arrived", sent)
	}
	return nil
}

func (t *trial) result(rounds []round) Throughput {
	median := func(of func(round) float64) float64 {
		var values []float64
		for _, r := range rounds {
			values = append(values, of(r))
		}
		return quantile(values, 0.5)
	}
	var due, delivered float64
	for _, r := range rounds {
		due, delivered = due+r.sent*float64(t.load.Legs), delivered+r.delivered
	}
	out := median(func(r round) float64 { return r.delivered / r.wall.Seconds() })
	return Throughput{
		Gateway: t.name, Load: t.load, Loss: 1 - delivered/due, PacketsOut: out, BitsOut: out * 8 * float64(t.load.Bytes),
		PacketsIn:    median(func(r round) float64 { return r.sent / r.wall.Seconds() }),
		CPUNanos:     median(func(r round) float64 { return float64(r.cpu) / r.sent }),
		PerCPUSecond: median(func(r round) float64 { return r.delivered / r.cpu.Seconds() }),
	}
}
