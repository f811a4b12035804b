package gateway_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
)

// These are bits of TS 29.468 tables 6.4.4-1, 6.4.32-1 and 6.4.33-1.
const (
	userplaneEvent    = 1 << 2
	success           = 1 << 0
	trying            = 1 << 1
	resourcesExceeded = 1 << 3
	rohcNoTraffic     = 1 << 6
)

// startProcessedBearer asks for ROHC on two flows and for FEC, once a heartbeat has shown the BM-SC's features.
func (b *bmsc) startProcessedBearer(features mb2.Features, results ...mb2.ProtocolResult) {
	b.Helper()
	b.locked(func() {
		b.features = features
		b.response.Protocols = results
	})
	b.expect(4 * time.Second)

	want := request(65, 1)
	want.ROHC = []mb2.ROHCRequest{{Flows: []string{"calls"}, Profile: 1}, {Flows: []string{"repair"}, Profile: 2}}
	want.ROHCMaxCID = new(uint32(15))
	want.FEC = []byte("v=0")
	b.Want("city", want)
	b.expect(time.Second, "allocate", "activate 1", "up 1 [1]")
}

func (b *bmsc) sendResults(results ...mb2.ProtocolResult) {
	event := mb2.BearerEvent{TMGI: mcxtest.TMGI(1), Flow: 1, Event: userplaneEvent, Protocols: results}
	b.client.Notify(mb2.Notification{Events: []mb2.BearerEvent{event}})
}

func (b *bmsc) expectProcessing(rohc, fec bool) {
	b.Helper()
	check.Equal(b, "ROHC and FEC", []bool{b.grant.ROHC, b.grant.FEC}, []bool{rohc, fec})
}

// TS 29.468 5.3.2.
func TestProcessingIsAskedForOnlyWithItsFeature(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startProcessedBearer(mb2.FeatureFEC, mb2.ProtocolResult{FEC: success})
		check.Equal(b, "ROHC is left out", b.activation.ROHC == nil && b.activation.ROHCMaxCID == nil, true)
		check.Equal(b, "FEC is asked for", b.activation.FEC != nil, true)
		b.expectProcessing(false, true)
	})
	run(t, func(b *bmsc) {
		b.startProcessedBearer(mb2.FeatureROHC, mb2.ProtocolResult{ROHC: success})
		check.Equal(b, "flows for ROHC", len(b.activation.ROHC), 2)
		check.Equal(b, "FEC is left out", b.activation.FEC == nil, true)
	})
}

func TestAFinalResultReplacesTrying(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startProcessedBearer(mb2.FeatureFEC|mb2.FeatureROHC, mb2.ProtocolResult{ROHC: trying, FEC: trying})
		b.expectProcessing(true, true)
		b.sendResults(mb2.ProtocolResult{ROHC: success})
		b.expect(time.Second)

		b.sendResults(mb2.ProtocolResult{FEC: resourcesExceeded})
		b.expect(time.Second, "up 1 [1]")
		b.expectProcessing(true, false)
	})
}

func TestROHCEndsWithItsLastFlow(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startProcessedBearer(mb2.FeatureROHC, mb2.ProtocolResult{ROHC: success})
		b.sendResults(mb2.ProtocolResult{Flows: []string{"repair"}, ROHC: rohcNoTraffic})
		b.expect(time.Second)
		b.sendResults(mb2.ProtocolResult{Flows: []string{"calls"}, ROHC: rohcNoTraffic})
		b.expect(time.Second, "up 1 [1]")
		b.expectProcessing(false, false)
	})
}

// TS 29.468 5.3.2 gives the two addresses no order.
func TestOfTwoAddressesThatOfOurIPVersionIsUsed(t *testing.T) {
	run(t, func(b *bmsc) {
		b.locked(func() {
			b.response.Address = netip.MustParseAddrPort("[2001:db8::1]:20000")
			b.response.SecondAddress = netip.MustParseAddr("192.0.2.1")
		})
		b.startBearer()
		check.Equal(b, "address", b.grant.To.String(), "192.0.2.1:20000")
	})
}

func TestABearerThatCannotCarryOurMediaIsGivenBack(t *testing.T) {
	changes := map[string]func(*mb2.BearerResponse){
		"only IPv6":      func(r *mb2.BearerResponse) { r.Address = netip.MustParseAddrPort("[2001:db8::1]:20000") },
		"MB2-U security": func(r *mb2.BearerResponse) { r.Secured = new(true) },
	}
	for name, change := range changes {
		run(t, func(b *bmsc) {
			b.locked(func() { change(&b.response) })
			b.Want("city", request(65, 1))
			lines := b.linesAfter(time.Second)
			check.Equal(b, name, lines[:4], []string{"allocate", "activate 1", "release 1", "allocate"})
			check.OK(b, b.Err())
		})
	}
}

func TestAnActivationThatNeverEndsIsMadeAgain(t *testing.T) {
	run(t, func(b *bmsc) {
		b.locked(func() { b.response.Result = 0x2001 })
		b.Want("city", request(65, 1))
		lines := strings.Join(b.linesAfter(2*time.Minute+2*time.Second), ",")
		check.Equal(b, "what happened", strings.ReplaceAll(lines, "refresh,", ""),
			"allocate,activate 1,release 1,allocate,activate 2")
	})
}
