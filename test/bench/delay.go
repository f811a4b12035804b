package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// voiceRate is one talker's.
	voiceRate = 50
	// busyRate is one that the slowest gateway can carry. It comes in bursts.
	busyRate, busyBurst = 20000, 4
	busyTurn            = 100 * time.Millisecond
)

// Delay is the time from the sender's link to the receiver's, over all copies.
type Delay struct {
	Gateway string `json:"gateway"`
	Load
	Rate       int     `json:"packets_per_second"`
	Samples    int     `json:"samples"`
	Loss       float64 `json:"loss"`
	P50Micros  float64 `json:"p50_us"`
	P99Micros  float64 `json:"p99_us"`
	P999Micros float64 `json:"p999_us"`
}

// measureDelays takes each gateway at one talker's rate for a time, and then under load.
func measureDelays(ctx context.Context, gateways []*gateway, bearers int, quiet, busy time.Duration) ([]Delay, error) {
	// Each has its own moment within the 20 ms.
	talk, err := timePackets(gateways, 1, voiceRate, 1, func(sent []int) error {
		n := len(gateways)
		return pace(ctx, n*int(quiet*voiceRate/time.Second), time.Second/time.Duration(voiceRate*n), func(i int) error { return sendOne(gateways[i%n], &sent[i%n]) })
	})
	if err != nil {
		return nil, err
	}
	load, err := timePackets(gateways, bearers, busyRate, busyBurst, func(sent []int) error {
		const gap = time.Second * busyBurst / busyRate
		const perTurn = int(busyTurn / gap)
		n := len(gateways)
		return pace(ctx, n*int(busy/gap), gap, func(i int) error { return sendOne(gateways[i/perTurn%n], &sent[i/perTurn%n]) })
	})
	return append(talk, load...), err
}

func sendOne(g *gateway, sent *int) error {
	n, err := g.meter.send(1)
	*sent += n
	return err
}

// pace does n steps, a gap apart. After a stall it goes on, and does not catch up.
func pace(ctx context.Context, n int, gap time.Duration, step func(i int) error) error {
	due := readClock(unix.CLOCK_MONOTONIC)
	for i := range n {
		due = max(due+gap, readClock(unix.CLOCK_MONOTONIC))
		sleepUntil(due)
		if err := errors.Join(ctx.Err(), step(i)); err != nil {
			return err
		}
	}
	return nil
}

// sleepUntil is for what the runtime's own timers, a millisecond coarse, cannot time.
func sleepUntil(due time.Duration) {
	for at := unix.NsecToTimespec(int64(due)); errors.Is(unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &at, nil), unix.EINTR); {
		continue
	}
}

func timePackets(gateways []*gateway, bearers, rate, burst int, send func(sent []int) error) (results []Delay, err error) {
	sent := make([]int, len(gateways))
	before := make([]int, len(gateways))
	for i, g := range gateways {
		if err := g.meter.prepare(g.ports[:bearers], voiceBytes, burst, true); err != nil {
			return nil, err
		}
		before[i] = g.meter.delivered()
	}
	if err := send(sent); err != nil {
		return nil, err
	}
	for i, g := range gateways {
		due := sent[i] * g.legs
		g.meter.await(before[i] + due)
		delays, err := g.meter.delays()
		if err != nil || len(delays) == 0 {
			return nil, errors.Join(fmt.Errorf("%s: none of %d packets was timed", g.name, sent[i]), err)
		}
		micros := func(q float64) float64 { return 1000 * millis(quantile(delays, q)) }
		results = append(results, Delay{
			Gateway: g.name, Load: Load{voiceBytes, g.legs, bearers}, Rate: rate, Samples: len(delays),
			Loss: 1 - float64(g.meter.delivered()-before[i])/float64(due), P50Micros: micros(0.5), P99Micros: micros(0.99), P999Micros: micros(0.999),
		})
	}
	return results, nil
}
