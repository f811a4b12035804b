package server_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// The first is the session identity of TS 24.380 A.6.2. The second differs from fire's only in its GRUU.
const (
	firstSession  = "sip:12345@controller1.mcptt-op.net"
	secondSession = "sip:call-fire@mc.example;gr=2"
)

func inSessions(info usage.Info, sessions ...string) usage.Info {
	info.Listening[0].GeneralPurpose = false
	info.Listening[0].Sessions = sessions
	return info
}

// speak has Ann listen to bearer 1, and starts the calls of the groups there.
func (r *rig) speak(groups ...string) {
	r.SetBearer(bearer(1))
	r.report(listening(1), "ann")
	for _, group := range groups {
		r.Voice(group, media.Voice(0))
	}
}

// expectOnBearer checks which of her groups Ann gets without unicast.
func (r *rig) expectOnBearer(want ...string) {
	r.Helper()
	var groups []string
	for _, group := range []string{"fire", "police"} {
		r.takeDatagrams()
		r.Voice(group, media.Voice(0))
		if !slices.Contains(r.takeDatagrams(), "ann") {
			groups = append(groups, group)
		}
	}
	check.Equal(r, "Ann's groups without unicast", groups, want)
}

// TS 24.379 F.2.3 and 14.2.3.
func TestASessionThatIsNotConfiguredMovesTheUserToTheBearer(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.speak("fire")
		r.report(inSessions(listening(1), firstSession), "ann", "bob")
		r.expectVoice("fire", "b1:5004 voice", "cy")

		r.speak("police")
		r.report(inSessions(listening(1), firstSession), "ann")
		r.expectOnBearer("fire") // A repeated report says nothing of the next call.
		r.report(inSessions(listening(1), secondSession), "ann")
		r.expectOnBearer("fire", "police")
		r.report(inSessions(notListening(1), firstSession), "ann")
		r.expectOnBearer("police") // Only fire was mapped when that session was first reported.
		r.report(inSessions(notListening(1), secondSession), "ann")
		r.expectOnBearer()
	})
}

func TestASessionIsNotGuessedAmongSeveralCalls(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.speak("fire", "police")
		r.report(inSessions(listening(1), firstSession), "ann", "ann")
		r.expectOnBearer()
		r.report(inSessions(listening(1), secondSession), "ann")
		r.expectOnBearer("fire", "police")
		r.report(inSessions(notListening(1), secondSession), "ann")
		r.expectOnBearer() // It may be either.

		r.report(inSessions(listening(1), firstSession, secondSession), "ann")
		r.expectOnBearer("fire", "police")
		r.report(notListening(1), "ann")
		r.report(inSessions(listening(1), firstSession, sessionID("police")), "ann")
		r.expectOnBearer("fire", "police")
	})
}

func TestASessionDoesNotCountForALaterCall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.speak()
		r.report(inSessions(listening(1), "sip:early@mc.example"), "ann")
		r.speak("fire", "police")
		r.report(inSessions(listening(1), firstSession), "ann")
		r.expectOnBearer()
		r.advance(2 * hold)
		r.speak("fire", "police")
		r.report(inSessions(listening(1), secondSession), "ann")
		r.expectOnBearer()
	})
}

func TestTheEndOfACallsLatestSessionBringsUnicastBack(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.speak("fire")
		for n := range 100 {
			r.report(inSessions(listening(1), fmt.Sprintf("sip:%d@mc.example", n)), "ann")
		}
		r.expectVoice("fire", "b1:5004 voice", "bob", "cy")
		r.report(inSessions(notListening(1), "sip:99@mc.example"), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann", "bob", "cy")
	})
}

// In each case the session that ends may be that of fire's call, whatever the server has inferred.
func TestNotListeningBringsUnicastBackForEveryCallThatItMayMean(t *testing.T) {
	cases := map[string]struct{ first, second, ended string }{
		"the next call has a new identity":   {firstSession, secondSession, secondSession},
		"it follows the configured one":      {sessionID("fire"), secondSession, secondSession},
		"the identity lacks its parameter":   {firstSession + ";gr=1", secondSession, firstSession},
		"its listening report has been lost": {firstSession, firstSession, secondSession},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			run(t, nil, func(r *rig) {
				r.speak("fire")
				r.report(inSessions(listening(1), c.first), "ann")
				r.expectOnBearer("fire") // This starts a call of police.
				r.report(inSessions(listening(1), c.second), "ann")
				r.report(inSessions(notListening(1), c.ended), "ann")
				r.expectOnBearer()
			})
		})
	}
}

func TestASessionStaysWithItsGroupAfterTheUnmap(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.speak("fire")
		r.report(inSessions(listening(1), firstSession), "ann")
		r.advance(2 * hold)
		r.speak("police")
		r.report(inSessions(listening(1), firstSession), "ann")
		r.expectOnBearer()
		r.report(inSessions(listening(1), firstSession), "ann")
		r.expectOnBearer()
		r.report(listening(1, "police"), "ann")
		r.expectOnBearer("fire", "police")
	})
}

func TestTheSessionOfAnotherGroupMovesNobody(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.speak("fire", "police")
		r.report(listening(1, "police"), "bob")
		r.expectVoice("fire", "b1:5004 voice", "ann", "bob", "cy")
	})
}

func TestOneSessionDoesNotCountForTwoGroupsOnTwoBearers(t *testing.T) {
	oneEach := func(o *server.Options) {
		o.Groups[0].Bearers = []string{"b1"}
		o.Groups[1].Bearers = []string{"b2"}
	}
	run(t, oneEach, func(r *rig) {
		r.SetBearer(bearer(2))
		r.report(listening(2), "ann")
		r.speak("fire", "police")
		onBoth := inSessions(listening(1), firstSession)
		onBoth.Listening[0].TMGIs = append(onBoth.Listening[0].TMGIs, bearer(2).TMGI)
		r.report(onBoth, "ann")
		r.expectOnBearer()
	})
}
