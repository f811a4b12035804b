package msfc

import (
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// typeNames lists the types of target, and those of them that have a driver.
func typeNames() (all, signalled []string) {
	c := check.Must(parse(minimalFile))
	for i, t := range targetTypes() {
		all = append(all, t.Names...)
		if _, hasDriver := c.types[i].(target.SignalledConfig); hasDriver {
			signalled = append(signalled, t.Names...)
		}
	}
	return all, signalled
}

// Target a is of each type that can fail, and b is of each type in turn.
func TestOneTargetsFailureCostsOnlyItsOwnLegs(t *testing.T) {
	all, signalled := typeNames()
	faults := []struct {
		name string
		behaviour
	}{
		{"silent", silent},
		{"slow", behaviour{delay: 2 * time.Second}},
		{"slower than its timeout", behaviour{delay: 5 * time.Second}},
		{"refusing", behaviour{refuses: true}},
		{"closed", behaviour{closed: true}},
	}
	for i, faulty := range signalled {
		for j, fault := range faults {
			other := all[(i+j)%len(all)]
			t.Run(fmt.Sprintf("%s is %s beside %s", faulty, fault.name, other), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					r := newRig(t, faulty, other)
					timeOfOne := r.activate(1)
					timeOfHundred := r.activate(100)
					check.Equal(t, "bearers with both legs at the answer", r.bearersWithCopies(2), 101)

					r.networks["a"].setBehaviour(fault.behaviour)
					r.checkWithin("the first activation", r.activate(1), time.Second)

					for range 20 {
						r.checkWithin("a later activation", r.activate(1), timeOfOne)
						r.advance(time.Second)
					}
					r.checkWithin("100 in one request", r.activate(100), timeOfHundred)

					r.networks["a"].setBehaviour(healthy)
					r.advance(2 * time.Minute)
					check.Equal(t, "bearers with both legs in the end", r.bearersWithCopies(2), 222)
					check.Equal(t, "bearer events", len(r.events), 0)
				})
			})
		}
	}
}

func TestATargetThatFlapsIsWaitedForOnlyOnce(t *testing.T) {
	_, signalled := typeNames()
	for _, faulty := range signalled {
		t.Run(faulty, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { checkFlapping(newRig(t, faulty, "tunnel")) })
		})
	}
}

func checkFlapping(r *rig) {
	// That is how long the first activation of each later outage may wait.
	const shortGrace = 20 * time.Millisecond
	usual := r.activate(1)
	r.networks["a"].setBehaviour(silent)
	r.checkWithin("the first activation", r.activate(1), time.Second)

	for range 4 {
		for _, now := range []behaviour{silent, healthy} {
			r.networks["a"].setBehaviour(now)
			var took time.Duration
			for range 10 {
				took += r.activate(1)
				r.advance(time.Second)
			}
			r.checkWithin("ten activations", took, 10*usual+shortGrace)
		}
	}
	r.advance(2 * time.Minute)
	check.Equal(r, "bearers with both legs in the end", r.bearersWithCopies(2), 82)
}

func TestTheFirstRequestOfAnOutageMayHoldAHundredBearers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mb-smf", "tunnel")
		r.networks["a"].setBehaviour(silent)
		r.checkWithin("the request", r.activate(100), time.Second)
	})
}

func TestWithNoOtherLegAnActivationWaitsForTheTimeoutAndLeavesNothing(t *testing.T) {
	_, signalled := typeNames()
	for _, kind := range signalled {
		t.Run(kind, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, kind)
				r.networks["a"].setBehaviour(behaviour{delay: 2 * time.Second})
				check.Equal(t, "the wait for a slow network", r.activate(1).Round(time.Second), 2*time.Second)

				r.networks["a"].setBehaviour(silent)
				responses, took := r.request(voice(1))
				check.Equal(t, "the result", responses[0].Result, mb2.BearerSystemError)
				check.Equal(t, "the wait for a silent one", took.Round(time.Second), 3*time.Second)

				r.networks["a"].setBehaviour(healthy)
				r.advance(2 * time.Minute)
				check.Equal(t, "TMGIs", r.rules.Counts().TMGIs, 1)
			})
		})
	}
}

// They come by MB2, whose queue keeps the order of the requests for one TMGI.
func TestOtherRequestsForATMGIDoNotWaitBehindOneThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mb-smf")
		responses, _ := r.request(voice(1))
		first := responses[0]
		r.networks["a"].setBehaviour(silent)
		second := voice(2)
		second.TMGI = first.TMGI
		var hanging sync.WaitGroup
		defer hanging.Wait()
		hanging.Go(func() { r.request(second) })
		r.advance(time.Second)

		began := time.Now()
		refresh := mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{first.TMGI}}}
		_, err := r.as.Do(t.Context(), refresh)
		check.OK(t, err)
		r.checkWithin("a refresh", time.Since(began), 2*roundTrip)

		responses, took := r.request(mb2.BearerRequest{Action: mb2.Stop, TMGI: first.TMGI, Flow: first.Flow})
		check.Equal(t, "the stop", responses[0].Result, mb2.BearerSuccess)
		r.checkWithin("the stop of another flow", took, 5*roundTrip)
		check.Equal(t, "bearers with media", r.bearersWithCopies(1), 0)
	})
}

func TestTheItemsOfARequestAreAdmittedInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mb-smf", "tunnel")
		responses, _ := r.request(voice(1))
		tmgi := responses[0].TMGI
		flow := responses[0].Flow
		onTMGI := func(request mb2.BearerRequest) mb2.BearerRequest {
			request.TMGI = tmgi
			return request
		}
		responses, _ = r.request(
			onTMGI(mb2.BearerRequest{Action: mb2.Update, Flow: flow, SAIs: []uint16{2}}),
			onTMGI(voice(1)), // The area is free by now.
			onTMGI(voice(1)),
			onTMGI(mb2.BearerRequest{Action: mb2.Stop, Flow: flow}),
			onTMGI(voice(2)),
			voice(1),
			voice(1),
		)
		var results []mb2.BearerResult
		for _, response := range responses {
			results = append(results, response.Result)
		}
		const success = mb2.BearerSuccess
		want := []mb2.BearerResult{success, success, mb2.BearerOverlappingArea, success, success, success, success}
		check.Equal(t, "the results", results, want)
		check.Equal(t, "new TMGIs are in order", responses[6].TMGI.ServiceID(), responses[5].TMGI.ServiceID()+1)
	})
}

func TestTheASIsNotifiedWhenALateLegBeginsToCompress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mbms-gw", "tunnel")
		r.networks["a"].setBehaviour(behaviour{delay: 2 * time.Second})
		const udpProfile = 2 // RFC 3095 section 8.
		request := voice(1)
		flows := []string{"permit out 17 from any to any"}
		request.ROHC = []mb2.ROHCRequest{{Flows: flows, Profile: udpProfile, FullHeaderPeriod: 1}}
		responses, _ := r.request(request)
		trying := []mb2.ProtocolResult{{Flows: flows, ROHC: mb2.ROHCTrying}}
		check.Equal(t, "the first result", responses[0].Protocols, trying)

		event := <-r.events
		check.Equal(t, "bearers with both legs by then", r.bearersWithCopies(2), 1)
		check.Equal(t, "the event", event, mb2.BearerEvent{
			TMGI:      responses[0].TMGI,
			Flow:      1,
			Event:     mb2.EventUserPlane,
			Protocols: []mb2.ProtocolResult{{Flows: flows, ROHC: mb2.ROHCSuccess}},
		})
		r.advance(time.Minute)
		check.Equal(t, "further events", len(r.events), 0)
	})
}

func TestAStopOfMSFCWaitsForASlowNetworkAndNotForOneThatIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mb-smf", "nef", "tunnel")
		r.networks["b"].setBehaviour(behaviour{delay: 4 * time.Second})
		r.activate(1)
		r.advance(time.Minute)
		r.networks["a"].setBehaviour(behaviour{delay: 2 * time.Second})
		r.activate(20)

		began := time.Now()
		r.stop()
		r.checkWithin("the stop", time.Since(began), 2*time.Second)
		legs := r.rules.Counts().Legs
		check.Equal(t, "legs whose sessions are known", legs[bearer.LegKey{Target: "a", State: model.Up}], 21)
	})
}

func TestACoreThatAnswersTooLateIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "mb-smf", "tunnel")
		r.networks["a"].setBehaviour(behaviour{delay: 4 * time.Second})
		r.activate(1)
		r.advance(time.Minute)
		check.Contains(t, r.rules.Targets()[0].Network.Status().DownReason, "it answered only after 4")
	})
}
