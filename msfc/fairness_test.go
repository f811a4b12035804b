package msfc

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// relayedPeers are further peers of a rig: an agent, and two servers behind it.
const relayedPeers = `    - {host: agent.example.net, from: 192.0.2.0/24, agent: true}
    - {host: greedy.example.net, via: agent.example.net, media_from: 192.0.2.0/24}
    - {host: modest.example.net, via: agent.example.net, media_from: 192.0.2.0/24}
`

// relayedAS is an AS behind the agent.
type relayedAS struct {
	*rig
	conn  *diameter.Conn
	local *diameter.Local
}

// connectRelayedServers returns two servers that share one connection.
func (b *rig) connectRelayedServers() (greedy, modest relayedAS) {
	local := func(name string) *diameter.Local {
		identity := diameter.Identity{Host: name + ".example.net", Realm: "example.net"}
		return diameter.NewLocal(identity, mb2.ApplicationID, 0)
	}
	settings := &diameter.Settings{Local: local("agent"), MaxMessage: diameter.MaxLength, Watchdog: time.Hour}
	settings.Handle = func(conn *diameter.Conn, m *diameter.Message) { conn.Answer(m, nil, nil) }
	conn := check.Must(diameter.Initiate(b.Context(), check.Must(b.listener.Dial()), settings))
	b.running.Go(func() { _ = conn.Serve() }) // It ends with the gateway.
	return relayedAS{b, conn, local("greedy")}, relayedAS{b, conn, local("modest")}
}

func (n relayedAS) message(priority uint8, r mb2.Request) *diameter.Message {
	body := check.Must(r.MarshalBinary())
	return n.local.Request(mb2.CommandAction, diameter.Identity{Realm: "example.net"}, priority, body)
}

// post sends a request, and does not wait for its answer.
func (n relayedAS) post(priority uint8, items ...mb2.BearerRequest) {
	ctx, cancel := context.WithCancel(n.Context())
	cancel()
	_, _ = n.conn.Request(ctx, n.message(priority, mb2.Request{Bearers: items})) // It only stops waiting.
}

// succeeds sends a request, all of which must succeed within a limit.
func (n relayedAS) succeeds(what string, limit time.Duration, priority uint8, r mb2.Request) (answer mb2.Answer) {
	n.Helper()
	began := time.Now()
	m := check.Must(n.conn.Request(n.Context(), n.message(priority, r)))
	if _, err := m.Result(); err != nil {
		n.Fatalf("%s, after %s: %v", what, time.Since(began), err)
	}
	n.within(what, time.Since(began), limit)
	check.OK(n, answer.UnmarshalBinary(m.Body))
	for _, response := range answer.Bearers {
		check.Equal(n, what, response.Result, mb2.BearerSuccess)
	}
	if r.Allocation != nil {
		check.Equal(n, what, answer.Allocation.Result, mb2.AllocationSuccess)
	}
	return answer
}

func (n relayedAS) starts(count int) (bearers []mb2.BearerResponse) {
	for items := range slices.Chunk(slices.Repeat([]mb2.BearerRequest{voice(1)}, count), mb2.MaxBearerRequests) {
		answer := n.succeeds("the starts", time.Minute, diameter.DefaultPriority, mb2.Request{Bearers: items})
		bearers = append(bearers, answer.Bearers...)
	}
	return bearers
}

func moveTo(b mb2.BearerResponse, sai uint16) mb2.BearerRequest {
	return mb2.BearerRequest{Action: mb2.Update, TMGI: b.TMGI, Flow: b.Flow, SAIs: []uint16{sai}}
}

// refreshesAndStops sends two requests that need no network, and so must wait for none.
func (n relayedAS) refreshesAndStops(b mb2.BearerResponse) {
	n.Helper()
	refresh := mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{b.TMGI}}}
	n.succeeds("a refresh", 5*roundTrip, diameter.LowestPriority, refresh)
	stop := mb2.Request{Bearers: []mb2.BearerRequest{{Action: mb2.Stop, TMGI: b.TMGI, Flow: b.Flow}}}
	n.succeeds("a stop", 5*roundTrip, diameter.LowestPriority, stop)
}

// The network is slow, so that the flood holds all that it can get in the queue and at the target.
func TestAFloodOfModificationsHoldsUpNoOtherCall(t *testing.T) {
	const (
		requests = 1100
		items    = 20
		callTime = time.Second
	)
	for name, floodPriority := range map[string]uint8{"lowest DRMP": diameter.LowestPriority, "highest DRMP": 0} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := newRig(t, "mbms-gw")
				greedy, modest := b.connectRelayedServers()
				bearers := greedy.starts(1 + requests)
				b.networks["a"].behave(behaviour{delay: callTime})
				for _, bearer := range bearers[1:] {
					there := moveTo(bearer, 2)
					back := moveTo(bearer, 1)
					greedy.post(floodPriority, slices.Repeat([]mb2.BearerRequest{there, back}, items/2)...)
				}

				const limit = callTime + 10*roundTrip
				call := mb2.Request{Bearers: []mb2.BearerRequest{voice(1)}}
				for range 3 {
					b.advance(callTime / 2)
					modest.succeeds("another AS's call", limit, diameter.DefaultPriority, call)
				}
				greedy.refreshesAndStops(bearers[0])
				if floodPriority == diameter.LowestPriority {
					call.Bearers[0].QoS.Priority = 1
					greedy.succeeds("its own emergency call", limit, diameter.DefaultPriority, call)
				}
			})
		})
	}
}

func TestRequestsThatHangHoldUpNoRefreshAndNoStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mbms-gw")
		greedy, modest := b.connectRelayedServers()
		own := greedy.starts(1)
		others := modest.starts(1)
		b.networks["a"].behave(silent)
		for range 1500 {
			greedy.post(0, voice(1))
		}
		b.advance(2 * time.Second)
		greedy.refreshesAndStops(own[0])
		modest.refreshesAndStops(others[0])
	})
}

func TestAStopAndARefreshOvertakeAModificationThatWaitsForASlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mbms-gw")
		as, _ := b.connectRelayedServers()
		own := as.starts(1)[0]
		b.networks["a"].behave(silent)
		for range 3000 {
			as.post(diameter.DefaultPriority, voice(1))
		}
		as.post(diameter.DefaultPriority, moveTo(own, 2))
		b.advance(800 * time.Millisecond)
		as.refreshesAndStops(own)
	})
}
