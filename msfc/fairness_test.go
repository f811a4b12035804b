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

// highestPriority is the highest DRMP (RFC 7944).
const highestPriority = 0

// relayedAS is an AS behind the agent.
type relayedAS struct {
	*rig
	conn  *diameter.Conn
	local *diameter.Local
}

// connectRelayedServers returns two servers that share one connection.
func (r *rig) connectRelayedServers() (greedy, modest relayedAS) {
	local := func(name string) *diameter.Local {
		identity := diameter.Identity{Host: name + ".example.net", Realm: "example.net"}
		return diameter.NewLocal(identity, mb2.ApplicationID, 0)
	}
	settings := &diameter.Settings{Local: local("agent"), MaxMessage: diameter.MaxLength, Watchdog: time.Hour}
	settings.Handle = func(conn *diameter.Conn, m *diameter.Message) { conn.Answer(m, nil, nil) }
	transport := check.Must(r.listener.Dial())
	conn := check.Must(diameter.Initiate(r.Context(), transport, settings))
	r.running.Go(func() { _ = conn.Serve() }) // It ends with the gateway.

	greedy = relayedAS{rig: r, conn: conn, local: local("greedy")}
	modest = relayedAS{rig: r, conn: conn, local: local("modest")}
	return greedy, modest
}

func (s relayedAS) message(priority uint8, request mb2.Request) *diameter.Message {
	body := check.Must(request.MarshalBinary())
	return s.local.Request(mb2.CommandAction, diameter.Identity{Realm: "example.net"}, priority, body)
}

// post sends a request, and does not wait for its answer.
func (s relayedAS) post(priority uint8, items ...mb2.BearerRequest) {
	ctx, cancel := context.WithCancel(s.Context())
	cancel()
	_, _ = s.conn.Request(ctx, s.message(priority, mb2.Request{Bearers: items})) // It only stops waiting.
}

// mustSucceed sends a request, all of which must succeed within a limit.
func (s relayedAS) mustSucceed(what string, limit time.Duration, priority uint8, request mb2.Request) mb2.Answer {
	s.Helper()
	began := time.Now()
	m := check.Must(s.conn.Request(s.Context(), s.message(priority, request)))
	if _, err := m.Result(); err != nil {
		s.Fatalf("%s, after %s: %v", what, time.Since(began), err)
	}
	s.checkWithin(what, time.Since(began), limit)

	var answer mb2.Answer
	check.OK(s, answer.UnmarshalBinary(m.Body))
	for _, response := range answer.Bearers {
		check.Equal(s, what, response.Result, mb2.BearerSuccess)
	}
	if request.Allocation != nil {
		check.Equal(s, what, answer.Allocation.Result, mb2.AllocationSuccess)
	}
	return answer
}

func (s relayedAS) startBearers(count int) (bearers []mb2.BearerResponse) {
	starts := slices.Repeat([]mb2.BearerRequest{voice(1)}, count)
	for items := range slices.Chunk(starts, mb2.MaxBearerRequests) {
		answer := s.mustSucceed("the starts", time.Minute, diameter.DefaultPriority, mb2.Request{Bearers: items})
		bearers = append(bearers, answer.Bearers...)
	}
	return bearers
}

func moveTo(started mb2.BearerResponse, sai uint16) mb2.BearerRequest {
	return mb2.BearerRequest{Action: mb2.Update, TMGI: started.TMGI, Flow: started.Flow, SAIs: []uint16{sai}}
}

// refreshAndStop sends two requests that need no network, and so must wait for none.
func (s relayedAS) refreshAndStop(started mb2.BearerResponse) {
	s.Helper()
	refresh := mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{started.TMGI}}}
	s.mustSucceed("a refresh", 5*roundTrip, diameter.LowestPriority, refresh)
	stop := mb2.Request{Bearers: []mb2.BearerRequest{{Action: mb2.Stop, TMGI: started.TMGI, Flow: started.Flow}}}
	s.mustSucceed("a stop", 5*roundTrip, diameter.LowestPriority, stop)
}

// The network is slow, so that the flood holds all that it can get in the queue and at the target.
func TestAFloodOfModificationsHoldsUpNoOtherCall(t *testing.T) {
	const (
		requests = 1100
		items    = 20
		callTime = time.Second
	)
	priorities := map[string]uint8{"lowest DRMP": diameter.LowestPriority, "highest DRMP": highestPriority}
	for name, floodPriority := range priorities {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, "mbms-gw")
				greedy, modest := r.connectRelayedServers()
				bearers := greedy.startBearers(1 + requests)
				r.networks["a"].setBehaviour(behaviour{delay: callTime})
				for _, bearer := range bearers[1:] {
					there := moveTo(bearer, 2)
					back := moveTo(bearer, 1)
					greedy.post(floodPriority, slices.Repeat([]mb2.BearerRequest{there, back}, items/2)...)
				}

				const limit = callTime + 10*roundTrip
				call := mb2.Request{Bearers: []mb2.BearerRequest{voice(1)}}
				for range 3 {
					r.advance(callTime / 2)
					modest.mustSucceed("another AS's call", limit, diameter.DefaultPriority, call)
				}
				greedy.refreshAndStop(bearers[0])
				if floodPriority == diameter.LowestPriority {
					call.Bearers[0].QoS.Priority = 1
					greedy.mustSucceed("its own emergency call", limit, diameter.DefaultPriority, call)
				}
			})
		})
	}
}

func TestRequestsThatHangHoldUpNoRefreshAndNoStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mbms-gw")
		greedy, modest := r.connectRelayedServers()
		own := greedy.startBearers(1)
		others := modest.startBearers(1)
		r.networks["a"].setBehaviour(silent)
		for range 1500 {
			greedy.post(highestPriority, voice(1))
		}
		r.advance(2 * time.Second)
		greedy.refreshAndStop(own[0])
		modest.refreshAndStop(others[0])
	})
}

func TestAStopAndARefreshOvertakeAModificationThatWaitsForASlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mbms-gw")
		as, _ := r.connectRelayedServers()
		own := as.startBearers(1)[0]
		r.networks["a"].setBehaviour(silent)
		for range 3000 {
			as.post(diameter.DefaultPriority, voice(1))
		}
		as.post(diameter.DefaultPriority, moveTo(own, 2))
		r.advance(800 * time.Millisecond)
		as.refreshAndStop(own)
	})
}
