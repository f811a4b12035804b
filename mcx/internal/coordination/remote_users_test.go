package coordination

import (
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const ann, annPublic = "sip:ann@two.example", "sip:ann@ims.example"

func announcing(n uint32) *body.Body {
	return &body.Body{
		User: ann,
		Usage: []usage.Info{
			{Announcements: []usage.Announcement{{Bearer: &usage.Bearer{TMGI: mcxtest.TMGI(n), SAIs: []uint16{1}}}}},
		},
	}
}

func listens(public string, n uint32, listening bool) sipnode.Incoming {
	status := usage.Listening{Listening: listening, TMGIs: []tmgimap.TMGI{mcxtest.TMGI(n)}, GeneralPurpose: true}
	return sipnode.Incoming{
		Identities: []string{public},
		Body:       &body.Body{User: ann, Usage: []usage.Info{{Listening: []usage.Listening{status}}}},
	}
}

func (l *lender) announce(hop string, content *body.Body, want cause) sipResponse {
	l.Helper()
	contentType, data, err := content.Marshal()
	check.OK(l, err)
	final, got := ask[sipResponse](l, "two.example", http.MethodPost, "reservations/a/announcements",
		sipMessage{Public: annPublic, Next: hop, ContentType: contentType, Body: data})
	check.Equal(l, "the cause for an announcement", got, want)
	return final
}

// report gives the controller a report, and checks whether it takes it for one of a remote user.
func (l *lender) report(in sipnode.Incoming, wantTaken bool) {
	l.Helper()
	taken, refusal := l.controller.Report(in)
	check.Equal(l, "the report is taken", taken, wantTaken)
	check.Equal(l, "its refusal", refusal, nil)
}

func TestOnlyTheReservedBearerIsAnnouncedAndOnlyWhereAllowed(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		const hop = "tcp://198.51.100.7"
		l.announce(hop, announcing(1), causeUnknown)
		l.put("a", requestFor(1, 0), accepted)
		l.announce("tcp://203.0.113.7", announcing(1), causeForbidden)
		l.announce("tcp://proxy.example", announcing(1), causeForbidden)
		l.announce("nowhere", announcing(1), causeInvalid)
		l.announce(hop, announcing(2), causeForbidden)
		l.announce(hop, listens(annPublic, 1, true).Body, causeForbidden)
		check.Equal(t, "sent", len(l.announced), 0)

		check.Equal(t, "the answer", l.announce(hop, announcing(1), accepted), sipResponse{Status: http.StatusOK})
		sent := l.announced[0]
		check.Equal(t, "sent", []string{sent.From, sent.To, sent.Next.String(), mcxtest.Summary(sent.Body)},
			[]string{"sip:mbms@one.example", annPublic, hop + ":5060", "announce 1 in [1]"})

		l.refusal = &sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: "136"}
		response := l.announce(hop, announcing(1), accepted)
		check.Equal(t, "the answer", response, sipResponse{Status: sipnode.NotAcceptable, Warning: "136"})
	})
}

func TestReportsGoToBothUntilTheyAreAcknowledged(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		l.put("a", requestFor(1, 0), accepted)
		l.report(listens(annPublic, 1, true), false)
		l.announce("tcp://198.51.100.7", announcing(1), accepted)
		l.report(listens("sip:bob@ims.example", 1, true), false)
		l.report(listens(annPublic, 2, true), false)
		seen := l.renewal("a", cursor{}, accepted).cursor
		expectReports := func(seen cursor, want ...string) cursor {
			t.Helper()
			response := l.renewal("a", seen, accepted)
			var got []string
			for _, m := range response.Reports {
				content := check.Must(body.Parse(m.ContentType, m.Body, mcxtest.Home()))
				got = append(got, m.Public+" "+mcxtest.Summary(content))
			}
			check.Equal(t, "reports", got, want)
			return response.cursor
		}

		l.report(listens(annPublic, 1, true), true)
		check.Equal(t, "listeners here", l.controller.State()[0].Reservations[0].Listening, 1)
		first := expectReports(seen, annPublic+" listening 1 general")

		l.report(listens(annPublic, 1, false), true)
		check.Equal(t, "listeners here", l.controller.State()[0].Reservations[0].Listening, 0)
		expectReports(seen, annPublic+" listening 1 general", annPublic+" not-listening 1 general")
		last := expectReports(first, annPublic+" not-listening 1 general")
		expectReports(last)
	})
}

// TS 24.379 14.3.3.2, note 1, and F.2.2.
func TestAReportOfSeveralThingsIsPassedOnAsOneForEach(t *testing.T) {
	var passedOn []*body.Body
	withLender(t, func(_ *testing.T, l *lender) {
		l.put("a", requestFor(1, 0), accepted)
		l.announce("tcp://198.51.100.7", announcing(1), accepted)
		seen := l.renewal("a", cursor{}, accepted).cursor

		lent := []tmgimap.TMGI{mcxtest.TMGI(1)}
		other := []tmgimap.TMGI{mcxtest.TMGI(2)}
		in := listens(annPublic, 1, true)
		in.Body.Usage[0] = usage.Info{
			Listening: []usage.Listening{
				{Listening: true, TMGIs: lent, Sessions: []string{"sip:a@two.example", "sip:b@two.example"}},
				{Listening: true, TMGIs: other, GeneralPurpose: true},
				{Listening: false, TMGIs: lent, Sessions: []string{"sip:c@two.example"}},
			},
			Suspensions: []usage.Suspension{{Suspending: true, TMGIs: append(other, lent...)}},
		}
		l.report(in, true)
		for _, m := range l.renewal("a", seen, accepted).Reports {
			passedOn = append(passedOn, check.Must(body.Parse(m.ContentType, m.Body, mcxtest.Home())))
		}
	})

	var got []string
	for _, content := range passedOn {
		got = append(got, mcxtest.Summary(content))
	}
	check.Equal(t, "reports", got, []string{
		"suspending 1",
		"listening 1 sip:a@two.example",
		"listening 1 sip:b@two.example",
		"not-listening 1 sip:c@two.example",
	})
	mcxtest.ExpectValid(t, passedOn...)
}
