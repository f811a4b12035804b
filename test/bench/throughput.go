package bench

import (
	"context"
	"fmt"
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
	// A burst and its copies must fit the ring of a veth, which holds 256 frames.
	maxBurst       = 32
	maxBurstCopies = 128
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
	// byRound is the same for each round.
	byRound []float64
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

// measureThroughput interleaves the rounds of the trials, so that a drift in speed hits all alike.
func measureThroughput(ctx context.Context, trials []*trial, rounds int) (results []Throughput, err error) {
	var pids []int
	for _, t := range trials {
		pids = append(pids, t.pids...)
	}
	slices.Sort(pids)
	pids = slices.Compact(pids)

	cpu, err := chooseCPU()
	if err != nil {
		return nil, err
	}
	defer cpu.unpin(pids, &err)
	if err := cpu.pin(pids); err != nil {
		return nil, err
	}

	for range rounds {
		for _, t := range trials {
			if err := t.addRound(ctx, cpu.ksoftirqd); err != nil {
				return nil, fmt.Errorf("%s: %w", t.name, err)
			}
		}
	}
	for _, t := range trials {
		results = append(results, t.result())
	}
	return results, nil
}

// addRound measures one round. It first sends each bearer a packet, since the other trials have had the caches.
func (t *trial) addRound(ctx context.Context, ksoftirqd []int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	burst := min(maxBurst, maxBurstCopies/t.load.Legs)
	if err := t.meter.prepare(t.ports[:t.load.Bearers], t.load.Bytes, burst, false); err != nil {
		return err
	}
	if _, err := t.drive(0, nil); err != nil {
		return err
	}

	r, err := t.drive(roundTime, slices.Concat(t.pids, ksoftirqd))
	if err != nil {
		return err
	}
	if r.delivered == 0 {
		return fmt.Errorf("none of %.0f packets arrived", r.sent)
	}
	t.rounds = append(t.rounds, r)
	return nil
}

// drive sends for at least a time, and at least a packet to each bearer. The kernel charges the
// work of every link and XDP program to the thread that sent the packet, which is this one or
// one of otherPIDs.
func (t *trial) drive(atLeast time.Duration, otherPIDs []int) (round, error) {
	m := t.meter
	var sent int
	var sendingTime time.Duration
	deliveredBefore := m.delivered()
	othersBefore := cpuTime(otherPIDs...)
	began := time.Now()
	for sent < t.load.Bearers || time.Since(began) < atLeast {
		deliveredSoFar := m.delivered()
		sendBegan := readClock(unix.CLOCK_THREAD_CPUTIME_ID)
		n, err := m.send(len(m.bursts))
		if err != nil {
			return round{}, err
		}
		sendingTime += readClock(unix.CLOCK_THREAD_CPUTIME_ID) - sendBegan
		sent += n
		m.await(deliveredSoFar + n*t.load.Legs)
	}
	return round{
		sent:      float64(sent),
		delivered: float64(m.delivered() - deliveredBefore),
		wall:      time.Since(began),
		cpu:       sendingTime + cpuTime(otherPIDs...) - othersBefore,
	}, nil
}

func (t *trial) result() Throughput {
	var expected, delivered float64
	var packetsIn, packetsOut, cpuNanos, perCPUSecond []float64
	for _, r := range t.rounds {
		expected += r.sent * float64(t.load.Legs)
		delivered += r.delivered
		packetsIn = append(packetsIn, r.sent/r.wall.Seconds())
		packetsOut = append(packetsOut, r.delivered/r.wall.Seconds())
		cpuNanos = append(cpuNanos, float64(r.cpu)/r.sent)
		perCPUSecond = append(perCPUSecond, r.delivered/r.cpu.Seconds())
	}
	median := func(values []float64) float64 { return quantile(slices.Clone(values), 0.5) }
	return Throughput{
		Gateway:      t.name,
		Load:         t.load,
		PacketsIn:    median(packetsIn),
		PacketsOut:   median(packetsOut),
		BitsOut:      median(packetsOut) * 8 * float64(t.load.Bytes),
		Loss:         1 - delivered/expected,
		CPUNanos:     median(cpuNanos),
		PerCPUSecond: median(perCPUSecond),
		byRound:      perCPUSecond,
	}
}
