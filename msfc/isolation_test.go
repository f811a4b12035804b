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

var silent = behaviour{delay: time.Hour}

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
			healthy := all[(i+j)%len(all)]
			t.Run(fmt.Sprintf("%s is %s beside %s", faulty, fault.name, healthy), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					b := newRig(t, faulty, healthy)
					one := b.activate(1)
					hundred := b.activate(100)
					check.Equal(t, "bearers with both legs at the answer", b.withCopies(2), 101)

					b.networks["a"].behave(fault.behaviour)
					b.within("the first activation", b.activate(1), time.Second)
					for range 20 {
						b.within("a later activation", b.activate(1), one)
						b.advance(time.Second)
					}
					b.within("100 in one request", b.activate(100), hundred)

					b.networks["a"].behave(behaviour{})
					b.advance(2 * time.Minute)
					check.Equal(t, "bearers with both legs in the end", b.withCopies(2), 222)
					check.Equal(t, "bearer events", len(b.events), 0)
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

func checkFlapping(b *rig) {
	// That is how long the first activation of each later outage may wait.
	const shortGrace = 20 * time.Millisecond
	usual := b.activate(1)
	b.networks["a"].behave(silent)
	b.within("the first activation", b.activate(1), time.Second)

	for range 4 {
		for _, now := range []behaviour{silent, {}} {
			b.networks["a"].behave(now)
			var took time.Duration
			for range 10 {
				took += b.activate(1)
				b.advance(time.Second)
			}
			b.within("ten activations", took, 10*usual+shortGrace)
		}
	}
	b.advance(2 * time.Minute)
	check.Equal(b, "bearers with both legs in the end", b.withCopies(2), 82)
}

func TestTheFirstRequestOfAnOutageMayHoldAHundredBearers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mb-smf", "tunnel")
		b.networks["a"].behave(silent)
		b.within("the request", b.activate(100), time.Second)
	})
}

func TestWithNoOtherLegAnActivationWaitsForTheTimeoutAndLeavesNothing(t *testing.T) {
	_, signalled := typeNames()
	for _, kind := range signalled {
		t.Run(kind, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := newRig(t, kind)
				b.networks["a"].behave(behaviour{delay: 2 * time.Second})
				check.Equal(t, "the wait for a slow network", b.activate(1).Round(time.Second), 2*time.Second)

				b.networks["a"].behave(silent)
				responses, took := b.ask(voice(1))
				check.Equal(t, "the result", responses[0].Result, mb2.BearerSystemError)
				check.Equal(t, "the wait for a silent one", took.Round(time.Second), 3*time.Second)

				b.networks["a"].behave(behaviour{})
				b.advance(2 * time.Minute)
				check.Equal(t, "TMGIs", b.rules.Census().TMGIs, 1)
			})
		})
	}
}

// They come by MB2, whose queue keeps the order of the requests for one TMGI.
func TestOtherRequestsForATMGIDoNotWaitBehindOneThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mb-smf")
		responses, _ := b.ask(voice(1))
		first := responses[0]
		b.networks["a"].behave(silent)
		second := voice(2)
		second.TMGI = first.TMGI
		var hanging sync.WaitGroup
		defer hanging.Wait()
		hanging.Go(func() { b.ask(second) })
		b.advance(time.Second)

		began := time.Now()
		_, err := b.as.Do(t.Context(), mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{first.TMGI}}})
		check.OK(t, err)
		b.within("a refresh", time.Since(began), 2*roundTrip)
		responses, took := b.ask(mb2.BearerRequest{Action: mb2.Stop, TMGI: first.TMGI, Flow: first.Flow})
		check.Equal(t, "the stop", responses[0].Result, mb2.BearerSuccess)
		b.within("the stop of another flow", took, 5*roundTrip)
		check.Equal(t, "bearers with media", b.withCopies(1), 0)
	})
}

func TestTheItemsOfARequestAreAdmittedInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mb-smf", "tunnel")
		responses, _ := b.ask(voice(1))
		tmgi := responses[0].TMGI
		flow := responses[0].Flow
		on := func(r mb2.BearerRequest) mb2.BearerRequest {
			r.TMGI = tmgi
			return r
		}
		responses, _ = b.ask(
			on(mb2.BearerRequest{Action: mb2.Update, Flow: flow, SAIs: []uint16{2}}),
			on(voice(1)), // The area is free by now.
			on(voice(1)),
			on(mb2.BearerRequest{Action: mb2.Stop, Flow: flow}),
			on(voice(2)),
			voice(1),
			voice(1),
		)
		var results []mb2.BearerResult
		for _, r := range responses {
			results = append(results, r.Result)
		}
		const success = mb2.BearerSuccess
		want := []mb2.BearerResult{success, success, mb2.BearerOverlappingArea, success, success, success, success}
		check.Equal(t, "the results", results, want)
		check.Equal(t, "new TMGIs are in order", responses[6].TMGI.ServiceID(), responses[5].TMGI.ServiceID()+1)
	})
}

func TestTheASIsNotifiedWhenALateLegBeginsToCompress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mbms-gw", "tunnel")
		b.networks["a"].behave(behaviour{delay: 2 * time.Second})
		request := voice(1)
		flows := []string{"permit out 17 from any to any"}
		request.ROHC = []mb2.ROHCRequest{{Flows: flows, Profile: 2, FullHeaderPeriod: 1}}
		responses, _ := b.ask(request)
		trying := []mb2.ProtocolResult{{Flows: flows, ROHC: mb2.ROHCTrying}}
		check.Equal(t, "the first result", responses[0].Protocols, trying)

		event := <-b.events
		check.Equal(t, "bearers with both legs by then", b.withCopies(2), 1)
		check.Equal(t, "the event", event, mb2.BearerEvent{
			TMGI:      responses[0].TMGI,
			Flow:      1,
			Event:     mb2.EventUserPlane,
			Protocols: []mb2.ProtocolResult{{Flows: flows, ROHC: mb2.ROHCSuccess}},
		})
		b.advance(time.Minute)
		check.Equal(t, "further events", len(b.events), 0)
	})
}

func TestAStopOfMSFCWaitsForASlowNetworkAndNotForOneThatIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mb-smf", "nef", "tunnel")
		b.networks["b"].behave(behaviour{delay: 4 * time.Second})
		b.activate(1)
		b.advance(time.Minute)
		b.networks["a"].behave(behaviour{delay: 2 * time.Second})
		b.activate(20)

		began := time.Now()
		b.stop()
		b.within("the stop", time.Since(began), 2*time.Second)
		legs := b.rules.Census().Legs
		check.Equal(t, "legs whose sessions are known", legs[bearer.LegCount{Target: "a", State: model.Up}], 21)
	})
}

func TestACoreThatAnswersTooLateIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newRig(t, "mb-smf", "tunnel")
		b.networks["a"].behave(behaviour{delay: 4 * time.Second})
		b.activate(1)
		b.advance(time.Minute)
		check.Contains(t, b.rules.Targets()[0].Network.Status().Why, "it answered only after 4")
	})
}
