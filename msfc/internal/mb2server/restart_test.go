package mb2server

import (
	"context"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

// TS 23.007 clauses 17D.2 and 29, and RFC 6733 section 8.16.
func TestWhichCERShowsARestart(t *testing.T) {
	cases := []struct {
		name          string
		before, after wire.AVPs
		wantHeld      int
	}{
		{"a higher Origin-State-Id", stateID(5), stateID(6), 0},
		{"a higher Restart-Counter", counter(0), counter(1), 0},
		{"the same Origin-State-Id", stateID(5), stateID(5), 1},
		{"a lower Origin-State-Id", stateID(5), stateID(4), 1},
		{"a first Origin-State-Id", nil, stateID(5), 1},
		{"an Origin-State-Id after 0", stateID(0), stateID(5), 1},
		{"an Origin-State-Id of 0", stateID(5), stateID(0), 1},
		{"a first Restart-Counter", nil, counter(5), 1},
		{"a lower Restart-Counter", counter(5), counter(4), 1},
		{"a counter that denies it", slices.Concat(stateID(5), counter(2)), slices.Concat(stateID(6), counter(2)), 1},
		{"a counter lost too", slices.Concat(stateID(5), counter(2)), slices.Concat(stateID(6), counter(1)), 0},
	}
	for _, c := range cases {
		withServer(t, func(r *serverRig) {
			as := r.connect(asHost, c.before)
			as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
			r.disconnect(as)

			r.connect(asHost, c.after)
			r.expectHeld("after "+c.name, c.wantHeld)
		})
	}
}

// TS 23.007 clause 29 compares a value with the one "previously received".
func TestARestartAfterAValueHasFallen(t *testing.T) {
	cases := []struct {
		name     string
		values   []wire.AVPs
		wantHeld int
	}{
		{"a counter that wraps", []wire.AVPs{counter(math.MaxUint32), counter(0), counter(1)}, 1},
		{"a clock that is reset", []wire.AVPs{stateID(1_800_000_000), stateID(40), stateID(900)}, 1},
		{"a counter that stays low", []wire.AVPs{counter(57), counter(1), counter(1)}, 3},
		{"another process's counters", []wire.AVPs{counter(5), counter(2), counter(5), counter(3), counter(5)}, 5},
		{"another process's Origin-State-Id", []wire.AVPs{stateID(5), stateID(3), stateID(5)}, 3},
	}
	for _, c := range cases {
		withServer(t, func(r *serverRig) {
			for _, value := range c.values {
				as := r.connect(asHost, value)
				as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
				r.disconnect(as)
			}
			r.expectHeld("after "+c.name, c.wantHeld)
		})
	}
}

// TS 23.007 clause 17D.2 has the BM-SC use either value, and the counter need not be in the CER.
func TestTheCounterOfAnASWithHeartbeatsOutranksItsCER(t *testing.T) {
	cases := []struct {
		name     string
		first    wire.AVPs
		wantHeld int
	}{
		{"the same counter", counter(4), 2},
		{"a higher counter", counter(5), 1},
		{"a lower counter", counter(1), 1},
		{"no counter", nil, 1},
	}
	for _, c := range cases {
		withServer(t, func(r *serverRig) {
			as := r.connect(asHost, stateID(5))
			as.Expect(diameter.Success, wire.GAR(asHost, offerHeartbeats, counter(4), allocateOne))
			r.disconnect(as)

			as = r.connect(asHost, stateID(6))
			r.expectHeld("after the CER", 1)
			as.Expect(diameter.Success, wire.GAR(asHost, c.first))
			as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
			r.expectHeld("after "+c.name, c.wantHeld)
		})
	}
}

func TestARestartByCounterKeepsTheOriginStateIDOfTheConnection(t *testing.T) {
	withServer(t, func(r *serverRig) {
		as := r.connect(asHost, stateID(5))
		as.Expect(diameter.Success, wire.GAR(asHost, counter(1)))
		as.Expect(diameter.Success, wire.GAR(asHost, counter(2), allocateOne))
		r.disconnect(as)

		r.connect(asHost, stateID(6))
		r.expectHeld("after the second restart", 0)
	})
}

func TestARestartedASMayComeThroughItsAgentFirst(t *testing.T) {
	withServer(t, func(r *serverRig) {
		halfOpen := r.connect(asHost, stateID(5))
		r.connect(agentHost).Expect(diameter.Success, wire.GAR(asHost, allocateOne))
		r.disconnect(halfOpen)

		as := r.connect(asHost, stateID(6))
		r.expectHeld("that may be from after the restart", 1)
		r.disconnect(as)
		r.connect(asHost, stateID(7))
		r.expectHeld("after the next restart", 0)
	})
}

func TestACounterThatCameWhileNoMSFCLedCounts(t *testing.T) {
	wantHeldByWait := map[time.Duration]int{time.Second: 0, 10 * time.Minute: 1}
	for wait, wantHeld := range wantHeldByWait {
		withServer(t, func(r *serverRig) {
			agent := r.connect(agentHost)
			agent.Expect(diameter.Success, wire.GAR(asHost, counter(1), allocateOne))
			r.resign()
			agent.Expect(diameter.TooBusy, wire.GAR(asHost, counter(2)))
			time.Sleep(wait)

			r.leadAgain(r.Peers.Get(testAS))
			r.expectHeld("after "+wait.String(), wantHeld)
		})
	}
}

func TestARestartShowsInAnyMessage(t *testing.T) {
	watchdog := wire.DWR(asHost)
	watchdog.AVPs = slices.Concat(watchdog.AVPs, stateID(6))
	malformed := wire.GAR(asHost, stateID(6), wire.VendorAVP(codeAllocationRequest))
	for _, message := range []wire.Message{watchdog, wire.GAR(asHost, stateID(6)), malformed} {
		withServer(t, func(r *serverRig) {
			as := r.connect(asHost, stateID(5))
			as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
			as.Ask(message)
			r.expectHeld("after the restart", 0)

			as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
			as.Ask(message)
			r.expectHeld("after the same value again", 1)
		})
	}
}

func TestARestartThatShowsInBothValuesCountsOnce(t *testing.T) {
	withServer(t, func(r *serverRig) {
		as := r.connect(asHost, stateID(5))
		as.Expect(diameter.Success, wire.GAR(asHost, counter(1), allocateOne))
		r.disconnect(as)

		as = r.connect(asHost, stateID(6))
		as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
		as.Expect(diameter.Success, wire.GAR(asHost, counter(2), allocateOne))
		r.expectHeld("from after the restart", 2)
	})
}

// TS 23.007 clause 17D.2: the value may be the agent's own.
func TestOriginStateIDMeansNothingBehindAnAgent(t *testing.T) {
	withServer(t, func(r *serverRig) {
		r.disconnect(r.connect(asHost, stateID(1)))
		agent := r.connect(agentHost, stateID(5))
		agent.Expect(diameter.Success, wire.GAR(asHost, stateID(5), allocateOne))
		r.disconnect(agent)

		agent = r.connect(agentHost, stateID(6))
		agent.Expect(diameter.Success, wire.GAR(asHost, stateID(6)))
		r.expectHeld("after the agent's restart", 1)

		r.connect(asHost, stateID(2))
		r.expectHeld("that may be from after the AS's restart", 1)
	})
}

func TestARestartWhileAnotherMSFCLedIsNoticed(t *testing.T) {
	wantHeldByStoredID := map[uint32]int{
		5: 0,
		0: 1, // The record of a release that stored none.
	}
	for storedID, wantHeld := range wantHeldByStoredID {
		withServer(t, func(r *serverRig) {
			as := r.connect(asHost, stateID(5))
			as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
			stored := r.Peers.Get(testAS)
			check.Equal(r, "the stored value", stored.StateID, 5)
			r.resign()
			r.disconnect(as)
			r.connect(asHost, stateID(6))
			r.expectHeld("at the standby", 1)

			stored.StateID = storedID
			r.leadAgain(stored)
			r.expectHeld("after the takeover", wantHeld)
			check.Equal(r, "the new stored value", r.Peers.Get(testAS).StateID, 6)
		})
	}
}

func TestARestartVoidsTheNoticesThatWait(t *testing.T) {
	withServer(t, func(r *serverRig) {
		as := r.connect(asHost, stateID(5))
		as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
		r.disconnect(as)
		check.OK(r, r.Rules.Revoke(r.Context(), testAS))
		check.Must(r.Rules.Allocate(r.Context(), "other", 1))

		// A notification would come before the watchdog's answer.
		r.connect(asHost, stateID(6)).Expect(diameter.Success, wire.DWR(asHost))
		check.Equal(r, "notices", r.Outbox.Pending(), map[model.Owner]int{})
		check.Equal(r, "another's TMGIs", len(r.Rules.Held("other")), 1)
	})
}

func TestNoRequestOutlastsTheRestartOfItsAS(t *testing.T) {
	withServer(t, func(r *serverRig) {
		r.server.queue.usage.limits[slots] = limit{own: 1}
		as := r.connect(asHost)
		as.Expect(diameter.Success, wire.GAR(asHost, counter(1)))

		// The first request stalls once it has begun, and the second waits for its slot.
		var hasStalled atomic.Bool
		resume := make(chan struct{})
		r.Confirm = func(context.Context) error {
			if !hasStalled.Swap(true) {
				<-resume
			}
			return nil
		}
		running := as.Send(wire.GAR(asHost, allocateOne))
		queued := as.Send(wire.GAR(asHost, allocateOne))
		synctest.Wait()
		first := as.Send(wire.GAR(asHost, counter(2)))
		second := as.Send(wire.GAR(asHost, allocateOne))
		synctest.Wait()
		close(resume)

		results := map[uint32]uint32{}
		for range 4 {
			answer := as.Next()
			results[answer.HopByHop] = answer.Result()
		}
		want := map[uint32]uint32{
			running.HopByHop: 5012, queued.HopByHop: 5012,
			first.HopByHop: 2001, second.HopByHop: 2001,
		}
		check.Equal(r, "the results", results, want)
		r.expectHeld("from after the restart", 1)
	})
}

func TestARequestThatAnAgentBringsLateIsRefused(t *testing.T) {
	withServer(t, func(r *serverRig) {
		agent := r.connect(agentHost)
		agent.Expect(diameter.Success, wire.GAR(asHost, counter(1)))
		agent.Expect(diameter.Success, wire.GAR(asHost, counter(2)))
		agent.Expect(diameter.UnableToComply, wire.GAR(asHost, counter(1), allocateOne))
		r.expectHeld("of the late request", 0)

		// An AS that has lost its counter is not shut out.
		time.Sleep(lateRequestTime)
		agent.Expect(diameter.Success, wire.GAR(asHost, counter(1), allocateOne))
		r.expectHeld("later", 1)
	})
}

func TestARestartedASMayUseItsIdentifiersAgain(t *testing.T) {
	withServer(t, func(r *serverRig) {
		request := wire.GAR(asHost, allocateOne)
		request.EndToEnd = 1
		as := r.connect(asHost, stateID(5))
		as.Expect(diameter.Success, request)
		r.disconnect(as)

		r.connect(asHost, stateID(6)).Expect(diameter.Success, request)
		r.expectHeld("of the second request", 1)
	})
}

func TestOnlyARestartThatCannotBeStoredFailsARequest(t *testing.T) {
	const systemError = 0x20
	withServer(t, func(r *serverRig) {
		as := r.connect(asHost)
		as.Expect(diameter.Success, wire.GAR(asHost, counter(1), allocateOne))
		r.diskFails.Store(true)
		_, err := r.Peers.update(r.Context(), testAS, func(p *model.Peer) { p.Heartbeat = true })
		check.OK(r, err)

		answer := as.Expect(diameter.Success, wire.GAR(asHost, counter(2), allocateOne))
		check.Equal(r, "the result", answer.Get(codeAllocationResponse, codeAllocationResult).Number(), systemError)

		// The AS need not repeat its counter.
		r.diskFails.Store(false)
		time.Sleep(2 * resend.Longest)
		r.expectHeld("once the disk works", 0)
	})
}
