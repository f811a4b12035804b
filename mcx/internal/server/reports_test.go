package server_test

import (
	"testing"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// TS 24.379 14.2.3 and 14.2.4. Each request holds a report that would change Ann's state.
func TestARefusedReportChangesNothing(t *testing.T) {
	add := func(info usage.Info) func(*sipnode.Incoming) {
		return func(in *sipnode.Incoming) { in.Body.Usage = append(in.Body.Usage, info) }
	}
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		before := r.State()
		for name, c := range map[string]struct {
			status int
			spoil  func(*sipnode.Incoming)
		}{
			"an identity that is not served": {
				403, func(in *sipnode.Incoming) { in.Identities = []string{public("eve")} },
			},
			"no asserted identity": {403, func(in *sipnode.Incoming) { in.Identities = nil }},
			"the MCPTT ID as the identity": {
				403, func(in *sipnode.Incoming) { in.Identities = []string{id("ann")} },
			},
			"another served user's identity": {
				403, func(in *sipnode.Incoming) { in.Identities = []string{public("bob")} },
			},
			"a user part in other letters": {
				403, func(in *sipnode.Incoming) { in.Identities = []string{public("Ann")} },
			},
			"an MCPTT ID that is not served": {403, func(in *sipnode.Incoming) { in.Body.User = id("eve") }},
			"no MCPTT ID":                    {400, func(in *sipnode.Incoming) { in.Body.User = "" }},
			"an announcement": {
				403,
				add(usage.Info{Announcements: []usage.Announcement{{Bearer: &usage.Bearer{TMGI: mcxtest.TMGI(1)}}}}),
			},
			"a key download": {403, add(usage.Info{KeyDownload: &usage.KeyDownload{}})},
			"a location request": {
				403,
				func(in *sipnode.Incoming) { in.Body.Location = &location.Info{Request: &location.Request{ID: "1"}} },
			},
			"a TMGI that is not announced":    {403, add(listens(true, 9))},
			"a session that is not mapped":    {403, add(listens(true, 1, "police"))},
			"a session that is not any group": {403, add(listens(true, 1, "other"))},
		} {
			for _, report := range []usage.Info{listens(false, 1), suspends(true, 1)} {
				in := from("ann", report)
				c.spoil(&in)
				check.Equal(r, name, status(r.Handle(in)), c.status)
				check.Equal(r, "the state after "+name, r.State(), before)
			}
		}
	})
}

func TestIdentitiesAsOthersWriteThem(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("bob")
		in := from("ann", listens(true, 1, "fire"))
		in.Identities = []string{"sip:+1555@ims.example", "SIP:ann@IMS.example;user=ip"}
		in.Body.User = "sip:ann@MC.Example"
		in.Body.Usage[0].Listening[0].Sessions = []string{"sip:call-fire@mc.example"}
		check.Equal(r, "the answer", status(r.Handle(in)), 200)
		r.expectVoice("fire", "b1:5004 voice", "cy")
	})
}

func TestListeningAndNotListeningToACall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		r.expectVoice("fire", "b1:5004 voice")
		r.report(listens(false, 1, "fire"), "bob")
		r.expectVoice("fire", "b1:5004 voice", "bob")
		check.Equal(r, "Bob", r.State().Users[1], server.UserState{
			ID:        id("bob"),
			Announced: []string{"b1"},
			Listening: []string{"b1"},
			Groups:    map[string]string{"fire": "unicast"},
		})
		r.report(listens(true, 1, "fire"), "bob")
		r.expectVoice("fire", "b1:5004 voice")
		r.report(listens(false, 9, "other"), "bob") // It is about nothing, and does no harm.
		r.expectVoice("fire", "b1:5004 voice")
	})
}

// Note 1 of 14.2.3.
func TestLosingTheGeneralPurposeSubchannelLosesItsCalls(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob")
		r.expectVoice("police", "b1:5000 map police 5006", "b1:5006 voice", "ann")
		r.report(listens(true, 1, "police"), "ann")
		r.report(listens(false, 1), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy")
		r.expectVoice("police", "ann")
		r.report(listens(true, 1), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy") // Until it says so of the call.
	})
}

// Note 1 of 14.3.3.2.
func TestOneBodyWithBothStatuses(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		r.SetBearer(bearer(2))
		r.report(usage.Info{Listening: append(listens(false, 1).Listening, listens(true, 2).Listening...)}, "ann")
		check.Equal(r, "Ann listens to", r.State().Users[0].Listening, []string{"b2"})
	})
}

func TestSuspension(t *testing.T) {
	run(t, func(o *server.Options) { o.Users[2].NoSuspensionReports = true }, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		r.report(suspends(true, 1), "ann", "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy") // Cy was told not to report one, and Bob would.
		check.Equal(r, "suspending", r.State().Users[0].Suspending, []string{"b1"})
		r.report(listens(true, 1), "ann") // As after an update.
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy")
		r.report(suspends(false, 1), "ann")
		r.expectVoice("fire", "b1:5004 voice")

		other := suspends(true, 9)
		other.Suspensions[0].Others = []tmgimap.TMGI{mcxtest.TMGI(1)}
		r.report(other, "ann")
		r.expectVoice("fire", "b1:5004 voice")

		// Note 4: the suspension has taken place, and is over once the client listens again.
		r.report(suspends(true, 1), "ann")
		r.report(listens(false, 1), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann")
		r.report(listens(true, 1), "ann")
		r.report(listens(true, 1, "fire"), "ann")
		r.expectVoice("fire", "b1:5004 voice")
	})
}

func TestJoiningAndLeavingAMulticastSession(t *testing.T) {
	join := func(joined bool) usage.Info {
		return usage.Info{Form: usage.MBS, Joins: []usage.Join{{Joined: joined, TMGI: mcxtest.TMGI(1)}}}
	}
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		r.report(join(true), "ann")
		check.Equal(r, "joined", r.State().Users[0].Joined, []string{"b1"})
		r.report(join(false), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann")
	})
}

func TestAReportUnderAnAlternativeTMGI(t *testing.T) {
	run(t, nil, func(r *rig) {
		b := bearer(1)
		b.LTE = true
		b.Alternatives = []tmgimap.TMGI{mcxtest.TMGI(7)}
		r.SetBearer(b)
		r.report(listens(true, 7), "ann")
		check.Equal(r, "Ann listens to", r.State().Users[0].Listening, []string{"b1"})
	})
}

func TestALocationReportNeedsNoMCPTTID(t *testing.T) {
	run(t, func(o *server.Options) { o.Users[2].Public = public("bob") }, func(r *rig) {
		report := &location.Report{Emergency: true}
		in := sipnode.Incoming{
			Identities: []string{public("ann")},
			Body:       &body.Body{Location: &location.Info{Report: report}},
		}
		check.Equal(r, "the answer", status(r.Handle(in)), 200)
		check.Equal(r, "kept", r.State().Users[0].Location, report)
		in.Identities = []string{public("bob")}
		check.Equal(r, "an identity that two users have", status(r.Handle(in)), 400)
	})
}
