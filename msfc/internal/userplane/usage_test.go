package userplane

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func tally(packets uint64) pfcp.Tally      { return pfcp.Tally{Packets: packets, Bytes: 100 * packets} }
func traffic(packets uint64) model.Traffic { return model.Traffic(tally(packets)) }

func legTo(target string, port uint16) model.Leg {
	leg := tunnelLeg(port)
	leg.Target = target
	return leg
}

func sentTo(port uint16, packets uint64) pfcp.LegCount {
	keys := pfcp.LegKeys([]processing.Leg{{Tunnel: tunnelLeg(port).Exit.Tunnel}})
	return pfcp.LegCount{Key: keys[0], Tally: tally(packets)}
}

func increasePage(b model.Bearer, counts pfcp.Counts) pfcp.Page {
	return pfcp.Page{Increases: []pfcp.Increase{{SEID: ourSEID(b.ID), Counts: counts}}}
}

func (r *rig) setLegs(b model.Bearer, legs ...model.Leg) {
	b.Legs = legs
	check.Must(r.Apply(r.Context(), b))
}

func TestUsageIsByTargetAndIncludesARemovedLeg(t *testing.T) {
	r := newRig(t)
	log := r.logUsage()
	n := r.addFixedNode(1)
	r.start()
	b := check.Must(r.addBearer(1))
	r.setLegs(b, legTo("lte", 6001))
	r.setLegs(b, legTo("core", 6002), legTo("core", 6003))

	r.deliver(n, b, increasePage(b, pfcp.Counts{
		Received: tally(4),
		Dropped:  []pfcp.DropCount{{Reason: "over_rate", Packets: 1}},
		Sent:     []pfcp.LegCount{sentTo(6001, 1), sentTo(6002, 2), sentTo(6003, 2)},
	}))
	n.locked(func() { n.final.Unsent = pfcp.Counts{Received: tally(5)} })
	r.Remove(t.Context(), b)

	interim := model.Usage{
		Received: traffic(4),
		Dropped:  map[string]uint64{"over_rate": 1},
		Sent:     map[string]model.Traffic{"lte": traffic(1), "core": traffic(4)},
	}
	check.Equal(t, "the usage", log.take(), []model.Usage{interim, {Received: traffic(5), Final: true}})
}

// A deletion repeats what the last page had of its session. The two can arrive in either order.
func TestWhatAPageAndADeletionBothHoldCountsOnce(t *testing.T) {
	const reader, poll = 1, 7
	counts := pfcp.Counts{Received: tally(3)}
	b := model.Bearer{ID: model.ID{Flow: 1}}
	page := func(p *poller) { p.applyPage(poll, increasePage(b, counts)) }
	deletion := func(reader uint64) func(*poller) {
		final := pfcp.FinalCounts{Unconfirmed: counts, Poll: pfcp.PollID{Reader: reader, Number: poll}}
		return func(p *poller) { p.finishUsage(p.node, b.ID, final) }
	}
	establishment := func(p *poller) { p.beginChange(p.association, b.ID, nil) }
	counted := model.Usage{Received: traffic(3)}
	countedLast := model.Usage{Received: traffic(3), Final: true}

	for name, c := range map[string]struct {
		steps []func(*poller)
		want  []model.Usage
	}{
		"the page first":          {[]func(*poller){page, deletion(reader)}, []model.Usage{counted, {Final: true}}},
		"the deletion first":      {[]func(*poller){deletion(reader), page}, []model.Usage{countedLast}},
		"a new bearer in between": {[]func(*poller){deletion(reader), establishment, page}, []model.Usage{countedLast}},
		"another leader's page":   {[]func(*poller){deletion(reader + 1)}, []model.Usage{{Final: true}}},
	} {
		r := &rig{options: Options{State: memoryState{}}}
		log := r.logUsage()
		p := &poller{Pool: check.Must(Listen(r.options)), node: &node{feed: feed{reader: reader}}}
		establishment(p)
		for _, step := range c.steps {
			step(p)
		}
		check.Equal(t, name, log.take(), c.want)
	}
}

func TestABearerThatEndsWithoutItsNodeIsFinal(t *testing.T) {
	r := newRig(t)
	log := r.logUsage()
	n := r.addFixedNode(1)
	r.start()
	b := check.Must(r.addBearer(1))

	r.options.Nodes = nil
	r.Reconfigure(r.options)
	check.Eventually(t, "the node is emptied", func() bool { return len(n.legs()) == 0 })
	r.Remove(t.Context(), b)
	check.Equal(t, "the usage", log.take(), []model.Usage{{Final: true, Unanswered: true}})
}

// count sets the counters of an old node's sessions.
func (n *fakeNode) count(received uint64, sent ...uint64) {
	usage := pfcp.Usage{Received: tally(received)}
	for _, packets := range sent {
		usage.Legs = append(usage.Legs, pfcp.LegUsage{Sent: tally(packets), Path: "xdp"})
	}
	n.locked(func() { n.usage = usage })
}

func TestAnOldNodeIsNotPolledAndItsCountersAreRead(t *testing.T) {
	r := newRig(t)
	log := r.logUsage()
	n := r.addFixedNode(1)
	n.locked(func() { n.isOld = true })
	r.start()
	b := check.Must(r.addBearer(1))

	status := r.Nodes()[0]
	check.Equal(t, "it is old", status.OldRelease, true)
	check.Contains(t, status.NoEvidence, "older release")
	check.Equal(t, "its ports", []int{status.Capacity, status.PortsUsed}, []int{10000, 1})
	check.Equal(t, "the copies", r.causes(b), []string{"6000:user_plane"})
	check.Contains(t, fmt.Sprint(r.RefreshEvidence(t.Context(), b)), "older release")

	n.count(0, 0)
	r.setLegs(b, legTo("lte", 6001))
	n.count(3, 3)
	r.setLegs(b, legTo("core", 6002))
	n.count(8, 5)
	r.Remove(t.Context(), b)
	check.Equal(t, "the usage", log.take(), []model.Usage{
		{Received: traffic(3), Sent: map[string]model.Traffic{"lte": traffic(3)}},
		{Received: traffic(5), Sent: map[string]model.Traffic{"core": traffic(5)}},
		{Final: true},
	})
	n.locked(func() { check.Equal(t, "the last poll", n.lastPoll, pfcp.Poll{}) })
}

func TestTheFirstReadingOfARestoredBearerIsNotCounted(t *testing.T) {
	r := &report{}
	n := &node{}
	check.Equal(t, "the first", r.advanceReading(n, pfcp.Usage{Received: tally(9)}), pfcp.Counts{})
	check.Equal(t, "the next", r.advanceReading(n, pfcp.Usage{Received: tally(10)}), pfcp.Counts{Received: tally(1)})
	check.Equal(t, "a spare's first", r.advanceReading(&node{}, pfcp.Usage{Received: tally(20)}), pfcp.Counts{})
}

func TestARestartedNodeIsAnotherRun(t *testing.T) {
	r := newRig(t)
	var runs sync.Map
	r.options.OnRun = func(id string, run uint32) { runs.Store(run, id) }
	n := r.addFixedNode(1)
	r.start()
	b := check.Must(r.addBearer(1))

	n.SetRecoveryTime(time.Unix(2000, 0))
	check.Eventually(t, "the bearer's user plane has had two runs", func() bool {
		var count int
		for _, id := range runs.Range {
			if id == b.Node {
				count++
			}
		}
		return count == 2
	})
}
