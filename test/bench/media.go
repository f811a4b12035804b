package bench

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/test/lab"
)

const (
	// voiceBytes is AMR-WB at 23.85 kbit/s with its RTP, UDP and IPv4 headers.
	voiceBytes = 101
	videoBytes = 1400
	// delayLegs is the stage in which delays are measured too.
	delayLegs = 4
)

// schedule is what a run measures.
type schedule struct {
	sizes  []int
	stages []stage
	rounds int
	// quiet and busy are how long delays are measured with one talker, and under load.
	quiet, busy time.Duration
}

// stage is a number of legs, and the numbers of bearers that carry traffic with it.
type stage struct {
	legs    int
	bearers []int
}

func newSchedule(quick bool) schedule {
	if quick {
		return schedule{
			sizes:  []int{voiceBytes},
			stages: []stage{{legs: 1, bearers: []int{1, maxBearers}}, {legs: delayLegs, bearers: []int{1}}},
			rounds: 15,
			quiet:  time.Second,
			busy:   2 * busySlice,
		}
	}
	all := []int{1, 1000, maxBearers}
	return schedule{
		sizes:  []int{voiceBytes, videoBytes},
		stages: []stage{{legs: 1, bearers: all}, {legs: delayLegs, bearers: all}, {legs: maxLegs, bearers: all}},
		rounds: 9,
		quiet:  40 * time.Second,
		busy:   3 * time.Second,
	}
}

// addRatios takes each ratio within every round, and then the median, since the speed of a
// shared machine drifts.
func (r *Report) addRatios() {
	ratio := func(key string, rates, baselineRates []float64) {
		ratios := make([]float64, len(rates))
		for i := range ratios {
			ratios[i] = rates[i] / baselineRates[i]
		}
		r.Ratios[key] = quantile(ratios, 0.5)
	}
	rates := r.voiceRates
	ratio("xdp_vs_relay_4", rates(xdpEngine, 4, 1), rates(batchedRelay, 4, 1))
	ratio("xdp_vs_plain_relay_4", rates(xdpEngine, 4, 1), rates(plainRelay, 4, 1))
	ratio("xdp_vs_redirect_1", rates(xdpEngine, 1, 1), rates(bareRedirect, 1, 1))
	ratio("bearers_10000_vs_1", rates(xdpEngine, 1, maxBearers), rates(xdpEngine, 1, 1))
	ratio("socket_vs_relay_1", rates(socketEngine, 1, 1), rates(batchedRelay, 1, 1))
	ratio("socket_vs_relay_4", rates(socketEngine, 4, 1), rates(batchedRelay, 4, 1))
	ratio("socket_vs_relay_10000", rates(socketEngine, 1, maxBearers), rates(batchedRelay, 1, maxBearers))
}

// voiceRates returns the copies per CPU second of each round of a trial with voice.
func (r *Report) voiceRates(gateway string, legs, bearers int) []float64 {
	load := Load{Bytes: voiceBytes, Legs: legs, Bearers: bearers}
	i := slices.IndexFunc(r.Throughput, func(t Throughput) bool { return t.Gateway == gateway && t.Load == load })
	return r.Throughput[i].byRound
}

func (r *Report) media(ctx context.Context, o Options) (err error) {
	var gateways []*gateway
	for _, name := range []string{xdpEngine, bareRedirect, noGateway, socketEngine, batchedRelay, plainRelay} {
		g := &gateway{name: name}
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
			return fmt.Errorf("%s: %w", name, err)
		}
		gateways = append(gateways, g)
		if g.isMSF() {
			memory, err := g.measureMemory(ctx)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			r.Memory = append(r.Memory, memory)
		}
	}
	s := newSchedule(o.Quick)
	for _, stage := range s.stages {
		if err := r.runStage(ctx, o, s, stage, gateways); err != nil {
			return err
		}
	}
	r.addRatios()
	return nil
}

func (r *Report) skip(l *lab.Lab) {
	r.Skipped = fmt.Sprintf("the user plane is measured only in network namespaces, as root: %v", l.Loopback)
}

func (r *Report) runStage(ctx context.Context, o Options, s schedule, stage stage, gateways []*gateway) error {
	mostBearers := slices.Max(stage.bearers)
	for _, g := range gateways {
		if err := g.setLegs(ctx, o.Self, mostBearers, stage.legs); err != nil {
			return fmt.Errorf("%s: %w", g.name, err)
		}
	}

	var trials []*trial
	for _, size := range s.sizes {
		trials = append(trials, stage.trials(gateways, size)...)
	}
	results, err := measureThroughput(ctx, trials, s.rounds)
	if err != nil {
		return err
	}
	r.Throughput = append(r.Throughput, results...)

	if stage.legs != delayLegs {
		return nil
	}
	r.Delay, err = measureDelays(ctx, gateways, min(mostBearers, 1000), s.quiet, s.busy)
	return err
}

// trials pairs each gateway with each load of the stage that it can carry.
func (s stage) trials(gateways []*gateway, size int) (trials []*trial) {
	for _, g := range gateways {
		for _, bearers := range s.bearers {
			isSimplest := s.legs == 1 && bearers == 1
			if g.isBare() && !isSimplest {
				continue
			}
			trials = append(trials, &trial{gateway: g, load: Load{Bytes: size, Legs: s.legs, Bearers: bearers}})
		}
	}
	return trials
}
