package bench

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// voiceRate is the packets per second of one talker.
	voiceRate = 50
	// busyRate is a rate that the slowest gateway can carry. It comes in bursts of busyBurst.
	busyRate  = 20000
	busyBurst = 4
	// busySlice is how long one gateway has that load before the next one gets it.
	busySlice = 100 * time.Millisecond
)

// delayRun is one load whose packets are timed at each gateway.
type delayRun struct {
	bearers, rate, burst int
	// There are so many sends in all, a gap apart. Each gateway in rotation gets sendsPerSlice of them.
	sends, sendsPerSlice int
	gap                  time.Duration
}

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
	n := len(gateways)
	// Each gateway has its own moment within the 20 ms.
	oneTalker := delayRun{
		bearers:       1,
		rate:          voiceRate,
		burst:         1,
		sends:         n * int(quiet*voiceRate/time.Second),
		sendsPerSlice: 1,
		gap:           time.Second / time.Duration(voiceRate*n),
	}
	quietDelays, err := oneTalker.measure(ctx, gateways)
	if err != nil {
		return nil, err
	}

	const busyGap = time.Second * busyBurst / busyRate
	underLoad := delayRun{
		bearers:       bearers,
		rate:          busyRate,
		burst:         busyBurst,
		sends:         n * int(busy/busyGap),
		sendsPerSlice: int(busySlice / busyGap),
		gap:           busyGap,
	}
	busyDelays, err := underLoad.measure(ctx, gateways)
	return append(quietDelays, busyDelays...), err
}

func (run delayRun) measure(ctx context.Context, gateways []*gateway) ([]Delay, error) {
	deliveredBefore := make([]int, len(gateways))
	for i, g := range gateways {
		if err := g.meter.prepare(g.ports[:run.bearers], voiceBytes, run.burst, true); err != nil {
			return nil, err
		}
		deliveredBefore[i] = g.meter.delivered()
	}

	sent := make([]int, len(gateways))
	send := func(step int) error {
		i := step / run.sendsPerSlice % len(gateways)
		packets, err := gateways[i].meter.send(1)
		sent[i] += packets
		return err
	}
	if err := pace(ctx, run.sends, run.gap, send); err != nil {
		return nil, err
	}

	var results []Delay
	for i, g := range gateways {
		result, err := run.collect(g, sent[i], deliveredBefore[i])
		if err != nil {
			return nil, err
		}
		results = append(results, result)
	}
	return results, nil
}

// collect waits for the last copies from a gateway, and sums up their delays.
func (run delayRun) collect(g *gateway, sent, deliveredBefore int) (Delay, error) {
	expected := sent * g.legs
	g.meter.await(deliveredBefore + expected)
	delays, err := g.meter.delays()
	if err != nil || len(delays) == 0 {
		return Delay{}, errors.Join(fmt.Errorf("%s: none of %d packets was timed", g.name, sent), err)
	}
	delivered := g.meter.delivered() - deliveredBefore
	return Delay{
		Gateway:    g.name,
		Load:       Load{Bytes: voiceBytes, Legs: g.legs, Bearers: run.bearers},
		Rate:       run.rate,
		Samples:    len(delays),
		Loss:       1 - float64(delivered)/float64(expected),
		P50Micros:  1000 * quantileMillis(delays, 0.5),
		P99Micros:  1000 * quantileMillis(delays, 0.99),
		P999Micros: 1000 * quantileMillis(delays, 0.999),
	}, nil
}
