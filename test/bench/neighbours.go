package bench

import (
	"context"
	"fmt"

	"github.com/msf-gateway/msf/test/lab"
)

// alone is the Neighbour of the row that the others are compared with.
const alone = "none"

// Neighbours is what a modest AS gets, alone and beside each greedy neighbour.
type Neighbours struct {
	Activations []NeighbourActivations `json:"activations"`
	Voice       []NeighbourVoice       `json:"voice"`
}

// NeighbourActivations is how long a modest AS's activations took beside one neighbour.
type NeighbourActivations struct {
	Neighbour string  `json:"neighbour"`
	Samples   int     `json:"samples"`
	Failures  int     `json:"failures"`
	P50Millis float64 `json:"p50_ms"`
	P99Millis float64 `json:"p99_ms"`
	// HealthFailures and HealthMaxMillis are about the requests to msfc's /healthz in the same time.
	HealthFailures  int     `json:"healthz_failures"`
	HealthMaxMillis float64 `json:"healthz_max_ms"`
	// NeighbourPerSecond counts the greedy AS's operations that were served.
	NeighbourPerSecond float64 `json:"neighbour_operations_per_second"`
}

// NeighbourVoice is how a modest AS's voice came through beside one neighbour.
type NeighbourVoice struct {
	Neighbour string `json:"neighbour"`
	// Bearer is the kind of the modest AS's bearer, such as "plain" or "rohc".
	Bearer    string  `json:"bearer"`
	Engine    string  `json:"engine"`
	Sent      int     `json:"sent"`
	Lost      int     `json:"lost"`
	P50Millis float64 `json:"p50_ms"`
	P99Millis float64 `json:"p99_ms"`
}

func (r *Report) neighbours(ctx context.Context, o Options) error {
	if err := r.signallingNeighbours(ctx, o); err != nil {
		return err
	}
	return r.mediaNeighbours(ctx, o)
}

// setTargetPerArea gives each of the first service areas a target at site A, on TunnelPort plus its number.
func setTargetPerArea(l *lab.Lab, areas uint16) {
	var targets []string
	for area := uint16(1); area <= areas; area++ {
		address := l.SiteA.At(lab.TunnelPort + area)
		targets = append(targets, fmt.Sprintf(`{name: t%d, type: tunnel, address: "%s", sais: [%[1]d]}`, area, address))
	}
	l.MSFC.Set("targets", yamlList(targets))
}
