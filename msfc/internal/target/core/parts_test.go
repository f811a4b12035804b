package core

import (
	"encoding/json"
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func TestACoreWithoutLocationDependentSessionsKeepsItsCalls(t *testing.T) {
	inEachMode(t, silentWith(standin.Quirks{NoLocationDependent: true}), func(r *rig, _ mode) {
		r.start().activate(newTMGI, 1)
		r.start().waitForBearers(1)
		r.releaseAll()
		r.waitUntilEmpty()
	}, issuing, byTMGI)
}

func TestOnlyARefusalWithoutAnotherReasonIsTriedUnmarked(t *testing.T) {
	creates := map[string]int{"UNSPECIFIED_MSG_FAILURE": 2, causeAlreadyCreated: 1, "MBS_POLICY_CONTEXT_DENIED": 1}
	for cause, want := range creates {
		t.Run(cause, func(t *testing.T) {
			underSynctest(t, func(t *testing.T) {
				r := newRig(t, byTMGI, silent)
				r.injectFault(1, "create", standin.Fault{Status: http.StatusForbidden, Cause: cause})

				_, err := r.start().tryActivate(newTMGI, 1)

				check.Equal(t, "it succeeds", err == nil, want == 2)
				check.Equal(t, "creates", r.Calls()["create"], want)
			})
		})
	}
}

// A part conflicts only with one in its own area (TS 29.532 table 6.2.7.3-1).
func TestAProbeFindsAPartThatAnUnansweredPatchHasMoved(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)
		r.Inject(func(operation string) standin.Fault {
			if operation == "update" && r.Calls()["update"] > 1 {
				r.Disconnect()
				r.Inject(nil)
				return standin.Fault{Status: http.StatusServiceUnavailable}
			}
			return standin.Fault{Lose: operation == "update"}
		})

		check.Equal(r, "the modification fails", r.setArea(b, 2) != nil, true)

		r.waitForBearers(1)
		check.Equal(r, "the session", r.onlySession().Ref, 1)
		check.Equal(r, "its area", r.onlySession().Area.Places(), []string{"000001"})
	}, byTMGI)
}

// TS 29.571 clause 5.9.4.6, and the answer of TS 29.522.
func TestEverySpellingOfAReducedArea(t *testing.T) {
	answers := map[string]bool{
		`{"mbsSession":{}}`:                       false,
		`{"mbsSession":{"redMbsServArea":{}}}`:    true,
		`{"mbsSession":{"extRedMbsServArea":{}}}`: true,
		`{"reducedMbsServArea":{}}`:               true,
		`{"reducedExtMbsServArea":{}}`:            true,
	}
	for text, want := range answers {
		var answer sessionAnswer
		check.OK(t, json.Unmarshal([]byte(text), &answer))
		check.Equal(t, text, answer.reducesArea(), want)
	}
}
