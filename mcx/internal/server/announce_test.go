package server_test

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

func inEachForm(o *server.Options) {
	o.Users[1].Form = usage.DialectB
	o.Users[1].NoSuspensionReports = true
	o.Users[2].Form = usage.MBS
}

// TS 24.379 14.2.2.2 to 14.2.2.4.
func TestInitialUpdatedAndCancellingAnnouncements(t *testing.T) {
	run(t, inEachForm, func(r *rig) {
		b := bearer(1)
		b.Frequency = 6300
		r.SetBearer(b)
		want := usage.Bearer{
			TMGI:             b.TMGI,
			QCI:              65,
			Frequency:        6300,
			SAIs:             []uint16{1},
			GPMS:             2,
			ReportSuspension: new(true),
		}
		initial := r.takeMessages("ann")[0]
		check.Equal(r, "published", initial.Usage, []usage.Info{{Announcements: []usage.Announcement{{Bearer: &want}}}})
		check.Equal(r, "the general purpose subchannel", initial.SDP.Lines[1].Address, b.GPMS)
		check.Equal(r, "the voice", initial.SDP.Lines[0], r.options.Voice)

		withoutReports := want
		withoutReports.ReportSuspension = new(false)
		check.Equal(r, "dialect B", r.takeMessages("bob")[0].Usage,
			[]usage.Info{{Form: usage.DialectB, Announcements: []usage.Announcement{{Bearer: &withoutReports}}}})
		check.Equal(r, "5G", r.takeMessages("cy")[0].Usage[0].Announcements, []usage.Announcement{
			{Session: &usage.Session{TMGI: b.TMGI, Frequency: 6300, GPMS: 2, Areas: []string{"0001"}}},
		})

		b.To = netip.MustParseAddrPort("192.0.2.2:20001")
		b.Unconfirmed = true
		r.SetBearer(b)
		r.expectMessages("ann") // An announcement holds neither of these.

		b.QCI = 66
		b.SAIs = []uint16{1, 2}
		want.QCI = 66
		want.SAIs = []uint16{1, 2}
		r.SetBearer(b)
		update := r.takeMessages("ann")[0]
		check.Equal(r, "the update", *update.Usage[0].Announcements[0].Bearer, want)
		check.Equal(r, "its SDP", update.SDP, initial.SDP)

		r.RemoveBearer("b1")
		check.Equal(r, "the cancellation", r.takeMessages("ann"), []*body.Body{
			{
				Usage: []usage.Info{{Announcements: []usage.Announcement{{Bearer: &usage.Bearer{TMGI: b.TMGI}}}}},
				User:  mcpttID("ann"),
			},
		})
		r.expectMessages("bob", "announce 1 in [1 2]", "cancel 1")
		r.expectMessages("cy", "announce 1 in [0001 0002] 5g", "cancel 1 5g")
		r.advance(time.Hour)
		r.expectMessages("ann")
	})
}

func TestEveryAnnouncementPassesItsSchema(t *testing.T) {
	got := map[string][]*body.Body{}
	run(t, inEachForm, func(r *rig) {
		b := bearer(1)
		b.ROHC = &usage.ROHC{MaxCID: 15}
		b.LTE = true
		b.Alternatives = []tmgimap.TMGI{check.Must(tmgimap.Parse("000007-002-02"))}
		b.Session = usage.Session{
			Multicast:  true,
			ReportJoin: true,
			Group:      "17",
			DNN:        "mc",
			Slice:      "1-000001",
			Areas:      []string{"00F110000001"},
			FSAs:       []uint32{7},
		}
		r.SetBearer(b)
		r.advance(time.Second)
		r.RemoveBearer("b1")
		for _, name := range []string{"ann", "bob", "cy"} {
			got[name] = r.takeMessages(name)
			check.Equal(r, "messages", len(got[name]), 2)
		}
		both := got["cy"][0].Usage[0].Announcements[0]
		check.Equal(r, "the LTE bearer beside the session", both.Bearer.Alternatives, b.Alternatives)
		check.Equal(r, "the session's own areas", both.Session.Areas, b.Session.Areas)
	})

	mcxtest.ExpectValid(t, slices.Concat(got["ann"], got["cy"], got["bob"][1:])...)
	packed := check.Must(got["bob"][0].Usage[0].Marshal())
	check.Equal(t, "dialect B", mcxtest.Lint(t, mcxtest.DialectBSchema, packed), "")
}

func TestANewTMGIIsAnnouncedBeforeTheOldOneIsCancelled(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		b := bearer(1)
		b.TMGI = mcxtest.TMGI(2)
		r.SetBearer(b)
		r.expectVoice("fire", "ann", "bob", "cy")
		r.expectMessages("ann", "announce 2 in [1]", "cancel 1")
	})
}

func TestABearerIsAnnouncedOnlyToThoseWhoMayUseIt(t *testing.T) {
	configure := func(o *server.Options) {
		o.Groups[0].Bearers = []string{"b1"}
		o.Groups[1].Bearers = []string{"b2"}
	}
	run(t, configure, func(r *rig) {
		r.SetBearer(bearer(1))
		r.SetBearer(bearer(2))
		r.expectMessages("ann", "announce 1 in [1]", "announce 2 in [1]")
		r.expectMessages("bob", "announce 1 in [1]")
		r.report(listening(2), "ann", "bob")
		check.Equal(r, "Bob listens to", r.State().Users[1].Listening, nil)
		r.expectVoice("fire", "ann", "bob", "cy")
		r.expectVoice("police", "b2:5000 map police 5004", "b2:5004 voice", "ann")
	})
}

func TestAClientThatDoesNotAnswerGetsOnlyTheLatest(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.answerWith(func(to string, _ *body.Body) error {
			if to == "ann" {
				return errors.New("no answer")
			}
			return nil
		})
		b := bearer(1)
		r.SetBearer(b)
		r.expectMessages("bob", "announce 1 in [1]")

		r.advance(10 * time.Minute)
		tries := len(r.takeMessages("ann"))
		if tries < 12 || tries > 16 {
			r.Fatalf("%d tries in ten minutes; want pauses that double up to a minute", tries)
		}
		check.Equal(r, "the fault", r.State().Users[0].Fault, "no answer")

		for _, sai := range []uint16{2, 3} {
			b.SAIs = []uint16{sai}
			r.SetBearer(b)
		}
		r.answerWith(nil)
		r.advance(2 * time.Minute)
		r.expectMessages("ann", "announce 1 in [3]")
		check.Equal(r, "the state", r.State().Users[0].Announced, []string{"b1"})
	})
}

func TestAnUnansweredAnnouncementIsStillCancelled(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.answerWith(func(string, *body.Body) error { return &sipnode.Refusal{Status: sipnode.NotFound} })
		r.SetBearer(bearer(1))
		r.expectMessages("ann", "announce 1 in [1]")
		r.RemoveBearer("b1")
		r.advance(time.Hour)
		r.expectMessages("ann", "cancel 1") // After a permanent refusal, it is not sent again.
	})
}

func TestARefusedMessageHoldsUpNoOther(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.answerWith(func(_ string, b *body.Body) error {
			if mcxtest.Summary(b) == "announce 1 in [1]" {
				return &sipnode.Refusal{Status: sipnode.NotAcceptable}
			}
			return nil
		})
		r.SetBearer(bearer(1))
		r.SetBearer(bearer(2))
		r.expectMessages("ann", "announce 1 in [1]", "announce 2 in [1]")
	})
}

func acceptAfterASecond(string, *body.Body) error {
	time.Sleep(time.Second)
	return nil
}

func TestAClientHasOneMessageUnderWay(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.answerWith(acceptAfterASecond)
		r.SetBearer(bearer(1))
		r.expectMessages("ann", "announce 1 in [1]")
		r.RemoveBearer("b1")
		r.expectMessages("ann")
		r.advance(2 * time.Second)
		r.expectMessages("ann", "cancel 1")
	})
}

func TestRegistration(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		r.expectStatus("a user who is not served", registration("eve"), sipnode.Forbidden)
		r.expectStatus("a registration", registration("ann"), statusOK)
		r.expectVoice("fire", "b1:5004 voice", "ann")
		r.expectMessages("ann", "announce 1 in [1]")

		deregistration := sipnode.Incoming{Registered: publicID("ann"), Deregister: true}
		r.expectStatus("a deregistration", deregistration, statusOK)
		r.expectVoice("fire", "b1:5004 voice")
		r.SetBearer(bearer(2))
		r.expectMessages("ann")
		check.Equal(r, "the path", r.State().Users[0].Groups["fire"], "none")

		r.expectStatus("a registration after that", registration("ann"), statusOK)
		r.expectMessages("ann", "announce 1 in [1]", "announce 2 in [1]")
	})
}

func TestAnAnswerFromBeforeARestartDoesNotCount(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.answerWith(acceptAfterASecond)
		r.SetBearer(bearer(1))
		r.expectMessages("ann", "announce 1 in [1]")
		r.expectStatus("the answer", registration("ann"), statusOK)
		r.advance(3 * time.Second)
		r.expectMessages("ann", "announce 1 in [1]")
	})
}

func TestWithdrawWaitsForEachCancellation(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall()
		r.answerWith(acceptAfterASecond)

		began := time.Now()
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		r.Withdraw(ctx)
		check.Equal(r, "seconds taken", time.Since(began).Truncate(time.Second), time.Second)
		r.expectMessages("cy", "cancel 1")
	})
}

func TestLocationIsConfiguredRequestedAndKept(t *testing.T) {
	configure := func(o *server.Options) {
		o.Location = &location.Configuration{Triggers: []location.Trigger{{ID: "sai", Kind: location.AnySAI}}}
	}
	run(t, configure, func(r *rig) {
		check.Equal(r, "the configuration", r.takeMessages("ann")[0].Location.Configuration, r.options.Location)

		_, known := r.Locate(mcpttID("eve"))
		check.Equal(r, "a user who is not served is known", known, false)

		request, _ := r.Locate(mcpttID("ann"))
		check.Equal(r, "the request", r.takeMessages("ann")[0].Location.Request.ID, request)

		report := &location.Report{ID: request, Position: location.Position{SAI: new(uint16(7))}}
		in := sipnode.Incoming{
			Identities: []string{publicID("bob")},
			Body:       &body.Body{Location: &location.Info{Report: report}, User: mcpttID("ann")},
		}
		r.expectStatus("from Bob", in, sipnode.Forbidden)
		check.Equal(r, "kept", r.State().Users[0].Location, nil)

		in.Identities = []string{publicID("ann")}
		r.expectStatus("from Ann", in, statusOK)
		check.Equal(r, "kept", r.State().Users[0].Location, report)
	})
}
