package sessions

import (
	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
)

func (t *Table) usage(s *session) pfcp.Usage {
	counted, _ := t.engine.Usage(s.Port) // Every session has a bearer.
	usage := pfcp.Usage{Received: pfcp.Tally(counted.Received), Dropped: map[string]uint64{}}
	addDrops(usage.Dropped, counted.Dropped[:])
	for _, leg := range counted.Legs {
		usage.Legs = append(usage.Legs, pfcp.LegUsage{
			Sent:       pfcp.Tally(leg.Sent),
			Path:       string(leg.Path),
			Down:       leg.Down,
			WhySockets: leg.WhySockets,
		})
	}
	return usage
}

func (t *Table) totals() (pfcp.Totals, error) {
	totals := pfcp.Totals{Capacity: t.capacity(), Dropped: map[string]uint64{}}
	if t.engine == nil {
		return totals, nil
	}
	summary, err := t.engine.Summary()
	var received, sent dataplane.Tally
	for _, path := range summary.Packets {
		received.Add(path.Received)
		sent.Add(path.Sent)
		addDrops(totals.Dropped, path.Dropped[:])
	}
	totals.Received = pfcp.Tally(received)
	totals.Sent = pfcp.Tally(sent)
	totals.Bearers = summary.Bearers
	totals.LegsDown = summary.LegsDown
	return totals, err
}

func addDrops(byName map[string]uint64, drops []uint64) {
	for reason, n := range drops {
		if n > 0 {
			byName[dataplane.Reason(reason).String()] += n
		}
	}
}
