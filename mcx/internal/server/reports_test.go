package server_test

import (
	"errors"
	"slices"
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
	setIdentities := func(identities ...string) func(*sipnode.Incoming) {
		return func(in *sipnode.Incoming) { in.Identities = identities }
	}
	setUser := func(id string) func(*sipnode.Incoming) {
		return func(in *sipnode.Incoming) { in.Body.User = id }
	}
	announcement := usage.Info{Announcements: []usage.Announcement{{Bearer: &usage.Bearer{TMGI: mcxtest.TMGI(1)}}}}

	cases := map[string]struct {
		status int
		spoil  func(*sipnode.Incoming)
	}{
		"an identity that is not served": {sipnode.Forbidden, setIdentities(publicID("eve"))},
		"no asserted identity":           {sipnode.Forbidden, setIdentities()},
		"the MCPTT ID as the identity":   {sipnode.Forbidden, setIdentities(mcpttID("ann"))},
		"another served user's identity": {sipnode.Forbidden, setIdentities(publicID("bob"))},
		"a user part in other letters":   {sipnode.Forbidden, setIdentities(publicID("Ann"))},
		"an MCPTT ID that is not served": {sipnode.Forbidden, setUser(mcpttID("eve"))},
		"no MCPTT ID":                    {sipnode.BadRequest, setUser("")},
		"an announcement":                {sipnode.Forbidden, add(announcement)},
	}
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		before := r.State()

		for name, c := range cases {
			for _, report := range []usage.Info{notListening(1), suspending(1)} {
				in := reportFrom("ann", report)
				c.spoil(&in)
				r.expectStatus(name, in, c.status)
				check.Equal(r, "the state after "+name, r.State(), before)
			}
		}
	})
}

// TS 24.379 14.2.4 has no 403 for any of these, and 13.2.5 drops the location request.
func TestWhatCannotBeUsedDoesNotCostTheRestOfAReport(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("bob")
		in := reportFrom("ann", listening(1, "fire"))
		in.Body.Usage = append(in.Body.Usage,
			listening(9), listening(1, "police"), usage.Info{KeyDownload: &usage.KeyDownload{}})
		in.Body.MIKEY = []byte{1}
		in.Body.Location = &location.Info{Request: &location.Request{ID: "1"}}
		in.Body.Ignored = errors.New("a bad cell")

		r.expectStatus("the answer", in, statusOK)

		r.expectVoice("fire", "b1:5004 voice", "cy")
		check.Equal(r, "Ann", r.State().Users[0], server.UserState{
			ID:        mcpttID("ann"),
			Announced: []string{"b1"},
			Groups:    map[string]string{"fire": "bearer", "police": "unicast"},
			Ignored:   "a bad cell",
		})
	})
}

func TestIdentitiesAsOthersWriteThem(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("bob")
		in := reportFrom("ann", listening(1, "fire"))
		in.Identities = []string{"sip:+1555@ims.example", "SIP:ann@IMS.example;user=ip"}
		in.Body.User = "sip:ann@MC.Example"
		in.Body.Usage[0].Listening[0].Sessions = []string{"sip:call-fire@mc.example"}
		r.expectStatus("the answer", in, statusOK)
		r.expectVoice("fire", "b1:5004 voice", "cy")
	})
}

func TestListeningAndNotListeningToACall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		r.expectVoice("fire", "b1:5004 voice")
		r.report(notListening(1, "fire"), "bob")
		r.expectVoice("fire", "b1:5004 voice", "bob")
		check.Equal(r, "Bob", r.State().Users[1], server.UserState{
			ID:        mcpttID("bob"),
			Announced: []string{"b1"},
			Listening: []string{"b1"},
			Groups:    map[string]string{"fire": "unicast"},
		})
		r.report(listening(1, "fire"), "bob")
		r.expectVoice("fire", "b1:5004 voice")
		r.report(notListening(9, "other"), "bob") // Neither the TMGI nor the session is known.
		r.expectVoice("fire", "b1:5004 voice")
	})
}

// Note 2 of 14.2.3.
func TestLosingTheGeneralPurposeSubchannelLosesItsCalls(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob")
		r.expectVoice("police", "b1:5000 map police 5006", "b1:5006 voice", "ann")
		r.report(listening(1, "police"), "ann")
		r.report(notListening(1), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy")
		r.expectVoice("police", "ann")
		r.report(listening(1), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy") // Ann has not yet reported the call again.
	})
}

// Note 1 of 14.3.3.2.
func TestOneBodyWithBothStatuses(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		r.SetBearer(bearer(2))

		statuses := slices.Concat(notListening(1).Listening, listening(2).Listening)
		r.report(usage.Info{Listening: statuses}, "ann")

		check.Equal(r, "Ann listens to", r.State().Users[0].Listening, []string{"b2"})
	})
}

func TestSuspension(t *testing.T) {
	run(t, func(o *server.Options) { o.Users[2].NoSuspensionReports = true }, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		r.report(suspending(1), "ann", "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy") // Cy was told not to report one, and Bob would.
		check.Equal(r, "suspending", r.State().Users[0].Suspending, []string{"b1"})
		r.report(listening(1), "ann") // As after an update.
		r.expectVoice("fire", "b1:5004 voice", "ann", "cy")
		r.report(notSuspending(1), "ann")
		r.expectVoice("fire", "b1:5004 voice")

		other := suspending(9)
		other.Suspensions[0].Others = []tmgimap.TMGI{mcxtest.TMGI(1)}
		r.report(other, "ann")
		r.expectVoice("fire", "b1:5004 voice")

		// Note 6: the suspension has taken place, and is over once the client listens again.
		r.report(suspending(1), "ann")
		r.report(notListening(1), "ann")
		r.expectVoice("fire", "b1:5004 voice", "ann")
		r.report(listening(1), "ann")
		r.report(listening(1, "fire"), "ann")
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
		r.report(listening(7), "ann")
		check.Equal(r, "Ann listens to", r.State().Users[0].Listening, []string{"b1"})
	})
}

func TestALocationReportNeedsNoMCPTTID(t *testing.T) {
	run(t, func(o *server.Options) { o.Users[2].Public = publicID("bob") }, func(r *rig) {
		report := &location.Report{Emergency: true}
		in := sipnode.Incoming{
			Identities: []string{publicID("ann")},
			Body:       &body.Body{Location: &location.Info{Report: report}},
		}
		r.expectStatus("the answer", in, statusOK)
		check.Equal(r, "kept", r.State().Users[0].Location, report)
		in.Identities = []string{publicID("bob")}
		r.expectStatus("an identity that two users have", in, sipnode.BadRequest)
	})
}
