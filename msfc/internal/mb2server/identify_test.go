package mb2server

import (
	"testing"
	"testing/synctest"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

// TS 29.468 clause 5.2.1.
func TestTheFirstRouteRecordNamesTheAS(t *testing.T) {
	const stranger = "stranger.example.net"
	withServer(t, func(r *serverRig) {
		agent := r.connect(agentHost)
		agent.Expect(diameter.Success, wire.GAR(agentHost, routeRecord(asHost), allocateOne))
		agent.Expect(diameter.Success, wire.GAR(stranger, routeRecord(asHost), routeRecord(agentHost), allocateOne))

		agent.Expect(diameter.AuthorizationRejected, wire.GAR(asHost, routeRecord(stranger), allocateOne))
		agent.Expect(diameter.AuthorizationRejected,
			wire.GAR(stranger, routeRecord(asHost), routeRecord(stranger), allocateOne))
		agent.Expect(diameter.AuthorizationRejected,
			wire.GAR(agentHost, routeRecord(agentHost), routeRecord(asHost), allocateOne))
		r.expectHeld("of the AS", 2)
	})
}

func TestAnAgentMayRenameTheAnswersOfAnASToo(t *testing.T) {
	withServer(t, func(r *serverRig) {
		agent := r.connect(agentHost)
		agent.Expect(diameter.Success, wire.GAR(agentHost, routeRecord("AS.example.net"), allocateOne))
		check.OK(r, r.Rules.Revoke(r.Context(), testAS))

		// The notification comes again until the AS has answered.
		agent.Send(agent.Next().Answer(agentHost, diameter.UnableToDeliver))
		agent.Send(agent.Next().Answer("stranger.example.net", diameter.Success))
		notification := agent.Next()
		check.Equal(r, "Destination-Host", string(notification.Get(codeDestinationHost)), "AS.example.net")
		agent.Send(notification.Answer(agentHost, diameter.Success))
		synctest.Wait()
		check.Equal(r, "notices", len(r.Outbox.Notices(testAS, 1)), 0)
	})
}

// TS 29.468 clauses 5.6.3 and 6.5.2.1.
func TestEveryAnswerHasOurFeaturesAndCounter(t *testing.T) {
	withServer(t, func(r *serverRig) {
		as := r.connect(asHost)
		withErrorBit := wire.GAR(asHost)
		withErrorBit.Flags |= wire.Error
		answers := []wire.Message{
			as.Expect(diameter.Success, wire.GAR(asHost)),
			as.Expect(diameter.MissingAVP, wire.GAR(asHost, wire.VendorAVP(codeAllocationRequest))),
			as.Expect(diameter.AuthorizationRejected, wire.GAR(agentHost)),
			as.Expect(diameter.InvalidHeaderBits, withErrorBit),
			as.Expect(diameter.InvalidMessageLength, wire.GAR(asHost, wire.AVP(1, 0, make(wire.AVPs, maxMessage)))),
		}
		r.resign()
		answers = append(answers, as.Expect(diameter.TooBusy, wire.GAR(asHost)))

		for _, answer := range answers {
			check.Equal(r, "the features", answer.Get(codeSupportedFeatures, codeFeatureList).Number(), 0x3F)
			check.Equal(r, "the counter", answer.Get(codeRestartCounter).Number(), ourEpoch)
		}
	})
}
