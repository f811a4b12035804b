package core

import (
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

// A part conflicts only with one in its own area (TS 29.532 table 6.2.7.3-1).
func TestAProbeFindsAPartThatAnUnansweredPatchHasMoved(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)
		r.Inject(func(operation string) standin.Fault {
			if operation == "update" && r.Calls()["update"] > 1 {
				r.Disconnect()
				r.Inject(nil)
				return standin.Fault{Status: 503}
			}
			return standin.Fault{Lose: operation == "update"}
		})

		check.Equal(r, "the modification fails", r.setArea(b, 2) != nil, true)

		r.waitForBearers(1)
		check.Equal(r, "the session", r.onlySession().Ref, 1)
		check.Equal(r, "its area", r.onlySession().Area.Places(), []string{"000001"})
	}, byTMGI)
}
