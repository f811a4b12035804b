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
	byRound      []float64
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
	for range rounds {
		for _, t := range trials {
			if err := errors.Join(ctx.Err(), t.run(c.helpers)); err != nil {
				return nil, fmt.Errorf("%s: %w", t.name, err)
			}
		}
	}
	for _, t := range trials {
		results = append(results, t.result())
	}
	return results, nil
}

// run takes one round, after a packet to each bearer: the others have had the caches.
func (t *trial) run(helpers []int) error {
	if err := t.meter.prepare(t.ports[:t.load.Bearers], t.load.Bytes, min(maxBurst, maxBurstCopies/t.load.Legs), false); err != nil {
		return err
	}
	if _, err := t.drive(0, nil); err != nil {
		return err
	}
	r, err := t.drive(roundTime, slices.Concat(t.pids, helpers))
	t.rounds = append(t.rounds, r)
	if err == nil && r.delivered == 0 {
		err = fmt.Errorf("none of %.0f packets arrived", r.sent)
	}
	return err
}

// drive sends for at least a time. The kernel charges the work of every link and XDP
// program to the thread that sent the packet: this one, or one of the other processes'.
func (t *trial) drive(least time.Duration, others []int) (round, error) {
	m := t.meter
	sent := 0
	first := m.delivered()
	cpu := -cpuTime(others...)
	began := time.Now()
	for sent < t.load.Bearers || time.Since(began) < least {
		before := m.delivered()
		start := readClock(unix.CLOCK_THREAD_CPUTIME_ID)
		n, err := m.send(len(m.bursts))
		if err != nil {
			return round{}, err
		}
		sent, cpu = sent+n, cpu+readClock(unix.CLOCK_THREAD_CPUTIME_ID)-start
		m.await(before + n*t.load.Legs)
	}
	return round{float64(sent), float64(m.delivered() - first), time.Since(began), cpu + cpuTime(others...)}, nil
}

func (t *trial) result() Throughput {
	median := func(of func(round) float64) float64 {
		var values []float64
		for _, r := range t.rounds {
			values = append(values, of(r))
		}
		return quantile(values, 0.5)
	}
	var due, delivered float64
	var byRound []float64
	for _, r := range t.rounds {
		due = due + r.sent*float64(t.load.Legs)
		delivered = delivered + r.delivered
		byRound = append(byRound, r.delivered/r.cpu.Seconds())
	}
	out := median(func(r round) float64 { return r.delivered / r.wall.Seconds() })
	return Throughput{
		Gateway: t.name, Load: t.load, Loss: 1 - delivered/due, PacketsOut: out, BitsOut: out * 8 * float64(t.load.Bytes),
		PacketsIn:    median(func(r round) float64 { return r.sent / r.wall.Seconds() }),
		CPUNanos:     median(func(r round) float64 { return float64(r.cpu) / r.sent }),
		PerCPUSecond: quantile(slices.Clone(byRound), 0.5), byRound: byRound,
	}
}
