package server_test

import (
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/usage"
)

func TestUsersComeAndGoDuringACall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		r.SetUsers(r.options.Users)
		r.expectVoice("fire", "b1:5004 voice")
		r.expectMessages("ann")

		r.answerWith(func(string, *body.Body) error { return errors.New("no answer") })
		r.SetUsers(r.options.Users[:2])
		r.expectStatus("Cy's report", reportFrom("cy", listening(1)), sipnode.Forbidden)
		r.expectVoice("fire", "b1:5004 voice")
		r.advance(10 * time.Second)
		r.expectMessages("cy", "cancel 1")

		r.answerWith(nil)
		r.SetUsers(r.options.Users)
		r.expectVoice("fire", "b1:5004 voice", "cy")
		r.expectMessages("cy", "announce 1 in [1]")
	})
}

func TestAUserChangesItsGroupsOrItsForm(t *testing.T) {
	configure := func(o *server.Options) {
		o.Groups[1].Bearers = []string{"b2"}
		o.Users[2].NoSuspensionReports = true
	}
	run(t, configure, func(r *rig) {
		r.SetBearer(bearer(2))
		r.startCall("ann", "bob", "cy")
		r.report(suspending(1), "ann")
		users := slices.Clone(r.options.Users)
		users[0].Groups = []string{"police"}
		users[1].Form = usage.MBS
		r.SetUsers(users)
		r.expectVoice("fire", "b1:5004 voice", "bob")
		r.expectMessages("ann", "cancel 1")
		r.expectMessages("bob", "announce 2 in [0001] 5g", "announce 1 in [0001] 5g")
		r.expectMessages("cy")
	})
}

func TestAClientThatOnlyReportedItsCallIsResetToo(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("bob", "cy")
		r.report(listening(1, "fire"), "ann")
		r.expectVoice("fire", "b1:5004 voice")
		r.expectStatus("its registration", registration("ann"), statusOK)
		r.expectVoice("fire", "b1:5004 voice", "ann")
	})
}

// As when a wrong file is loaded, and the right one after it.
func TestAUserThatComesBackGetsNoLateCancellation(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.SetBearer(bearer(2))
		r.startCall("ann", "bob", "cy")
		var slowed atomic.Bool
		r.answerWith(func(string, *body.Body) error {
			if !slowed.Swap(true) {
				time.Sleep(time.Second)
			}
			return nil
		})
		r.SetUsers(r.options.Users[:2])
		r.expectMessages("cy", "cancel 1")
		r.SetUsers(r.options.Users)
		r.expectMessages("cy") // Its messages go one at a time.
		r.advance(time.Minute)
		r.expectMessages("cy", "announce 2 in [1]", "announce 1 in [1]")
	})
}
