package client_test

import (
	"errors"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// The conditions are numbered as in TS 24.379 14.3.3.1. Each test also shows that
// nothing is sent while one of its conditions is not met.

func TestListening1AMapOfItsOwnCall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.call()
		r.maps(1, "fire", 5004) // c
		r.maps(1, "other", 5006)
		check.OK(r, r.Notice(client.Event{Kind: client.CallEnded, Group: "police"}))
		r.maps(1, "police", 5008) // b
		check.OK(r, r.Notice(client.Event{Kind: client.CallStarted, Group: "police"}))
		r.air(1, 5004, check.Must(mapping(1, "police", 5008).Marshal())) // a
		r.quiet()
		r.maps(1, "police", 5008)
		r.reported("listening 1 " + police)
	})
}

func TestListening2AnAnnouncementItsAreaAndGoodReception(t *testing.T) {
	steps := []func(*rig){
		func(r *rig) { r.take(announcement(1, 2, 3)) },
		func(r *rig) { r.enter(3) },
		func(r *rig) { r.notice(client.Good) },
	}
	for _, order := range [][]int{{0, 2, 1}, {2, 1, 0}, {1, 0, 2}} {
		run(t, nil, func(r *rig) {
			r.notice(client.Bad)
			steps[order[0]](r)
			steps[order[1]](r)
			if order[2] == 2 {
				r.reported("not-listening 1 general") // Not listening, 3.
			}
			r.quiet()
			steps[order[2]](r)
			r.reported("listening 1 general")
			r.enter(2, 3)
			r.notice(client.Good)
			r.quiet()
		})
	}
}

func TestNotListening1TheCallsBearerIsCancelled(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.call()
		r.take(announcement(2)) // b
		r.quiet()
		r.take(announcement(1))
		r.reported("not-listening 1 general " + fire)

		r.call()
		r.notice(client.Bad)
		r.reported("not-listening 1 general")
		r.take(announcement(1)) // c
		r.quiet()
	})
}

func TestNotListening2ACancellationOutsideACall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.take(announcement(1, 1))
		r.take(announcement(1))
		r.reported("listening 1 general", "not-listening 1 general")

		r.take(announcement(1, 9))
		r.take(announcement(1)) // d
		r.quiet()

		r.take(announcement(1, 1))
		r.notice(client.Bad)
		r.reported("listening 1 general", "not-listening 1 general")
		r.take(announcement(1)) // e
		r.notice(client.Good)
		r.quiet()

		r.call()
		r.take(announcement(2, 1))
		r.take(announcement(2)) // c
		r.reported("listening 2 general")
	})
}

func TestNotListening3BadReception(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.call()
		r.take(announcement(2, 1))
		r.notice(client.Bad, 1)
		r.reported("listening 2 general", "not-listening 1 general")
		r.notice(client.Bad, 1)
		r.maps(1, "fire", 5004)
		r.quiet()
		r.notice(client.Good, 1)
		r.reported("listening 1 general")
		r.maps(1, "fire", 5006)
		r.reported("listening 1 " + fire)
		r.enter(7)
		r.reported("not-listening 1 general", "not-listening 2 general")
		r.joined()
	})
}

// 14.3.3.2, step 2 g.
func TestAnUnmapOrTheEndOfACallIsReported(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.call()
		r.unmaps("police", 5004)
		r.quiet()
		r.unmaps("fire", 5004)
		r.reported("not-listening 1 " + fire)
		r.unmaps("fire", gpms)
		r.quiet()
		r.maps(1, "fire", 5004)
		r.reported("listening 1 " + fire)
		check.OK(r, r.Notice(client.Event{Kind: client.CallEnded, Group: "fire"}))
		r.reported("not-listening 1 " + fire)
		r.joined("1:5000")
	})
}

func withSuspensionReports(wanted bool) *body.Body {
	b := announcement(1, 1)
	bearerIn(b).ReportSuspension = &wanted
	return b
}

func TestSuspending(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.take(announcement(1, 9))
		r.notice(client.Suspending, 1) // 1
		r.quiet()
		r.take(withSuspensionReports(false))
		r.notice(client.Suspending, 1) // 3
		r.take(withSuspensionReports(true))
		r.notice(client.Suspending, 2) // 2
		r.reported("listening 1 general", "listening 1 general")
		check.OK(r, r.Notice(client.Event{Kind: client.Suspending, TMGIs: []tmgimap.TMGI{mcxtest.TMGI(1)}, Others: []tmgimap.TMGI{mcxtest.TMGI(5), mcxtest.TMGI(6)}}))
		r.reported("suspending 1 beside 5,6")
		r.notice(client.Suspending)
		r.quiet()
	})
}

func TestNotSuspending(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.call()
		r.notice(client.NotSuspending) // 2: it has reported none.
		r.quiet()
		r.notice(client.Suspending)
		r.notice(client.NotSuspending, 2) // 3
		r.reported("suspending 1")
		r.notice(client.NotSuspending, 1)
		r.reported("not-suspending 1")

		r.notice(client.Suspending)
		r.notice(client.Bad)
		r.notice(client.NotSuspending) // 1
		r.notice(client.Good)
		r.notice(client.NotSuspending) // 2: it has taken place.
		r.reported("suspending 1", "not-listening 1 general", "listening 1 general")

		r.notice(client.Suspending)
		r.take(withSuspensionReports(false))
		r.notice(client.NotSuspending) // 4
		r.reported("suspending 1", "listening 1 general")
	})
}

func TestAReportGoesToTheIdentityThatAnnouncedItsBearer(t *testing.T) {
	run(t, nil, func(r *rig) {
		other := incoming(announcement(2, 1))
		other.Identities = []string{"sip:other@mc.example"}
		r.take(announcement(1, 1))
		check.Equal(r, "the answer", r.Handle(other), nil)
		r.outgoing()
		r.notice(client.Suspending)
		for i, m := range r.outgoing() {
			check.Equal(r, "the MCPTT ID", m.Body.User, ann)
			check.Equal(r, "the request", m, sipnode.Outgoing{From: "sip:ann@ims.example", To: []string{identity, "sip:other@mc.example"}[i], Prefer: true, Body: m.Body})
		}
	})
}

func TestReportsAreSentAgainAndTheLatestWins(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.call()
		r.locked(func() { r.refusal = errors.New("no route") })
		for range 1000 {
			r.notice(client.Bad)
			r.notice(client.Good)
		}
		r.notice(client.Bad)
		check.Equal(r, "waiting", r.State().Waiting, 2)
		r.outgoing()
		r.locked(func() { r.refusal = nil })
		time.Sleep(5 * time.Second)
		r.reported("listening 1 general", "not-listening 1 general")

		r.locked(func() { r.refusal = &sipnode.Refusal{Status: sipnode.Forbidden} })
		r.notice(client.Good)
		time.Sleep(time.Minute)
		r.reported("listening 1 general") // It would be refused again.
	})
}

func session(areas ...string) *body.Body {
	b := announcement(1, 1)
	s := &usage.Session{TMGI: mcxtest.TMGI(1), Multicast: true, ReportJoin: true, GPMS: 2, Areas: areas, AcknowledgeEnd: true}
	b.Usage = []usage.Info{{Form: usage.MBS, Announcements: []usage.Announcement{{Session: s}}}}
	return b
}

func TestAMulticastSessionIsJoinedLeftAndAcknowledged(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.take(session("00f110000001"))
		r.quiet()
		check.OK(r, r.Notice(client.Event{Kind: client.Areas, MBSAreas: []string{"00f110000001"}}))
		r.reported("joined 1 5g", "listening 1 general 5g")
		m := mapping(1, "fire", 5004)
		m.MBS = true
		r.air(1, gpms, check.Must(m.Marshal()))
		r.reported("listening 1 " + fire + " 5g")
		r.take(session())
		r.reported("not-listening 1 general "+fire+" 5g", "not-joined 1 5g", "suspending 1 5g")
	})
}

func TestEveryReportPassesItsSchema(t *testing.T) {
	var sent []sipnode.Outgoing
	for _, b := range []*body.Body{announcement(1, 1), session("0001")} {
		run(t, nil, func(r *rig) {
			r.take(b)
			r.maps(1, "fire", 5004)
			check.OK(r, r.Notice(client.Event{Kind: client.Suspending, Others: []tmgimap.TMGI{mcxtest.TMGI(5)}}))
			r.notice(client.NotSuspending)
			r.take(announcement(1))
			sent = append(sent, r.outgoing()...)
		})
	}
	check.Equal(t, "reports", len(sent), 13)
	for _, m := range sent {
		schemas := []string{"draft001-mbms-usage.xsd", "recon-mcptt-mbms-usage-info.xsd"}
		if m.Body.Usage[0].Form == usage.MBS {
			schemas = []string{"recon-mcptt-mbs-usage-info.xsd"}
		}
		for _, schema := range schemas {
			check.Equal(t, mcxtest.Summary(m.Body), mcxtest.Lint(t, schema, check.Must(m.Body.Usage[0].Marshal())), "")
		}
	}
}

func TestWithNoCoreItRegistersItself(t *testing.T) {
	run(t, func(o *client.Options) { o.Direct = true }, func(r *rig) {
		r.take(announcement(1, 1))
		r.reported("register true", "listening 1 general")
		r.stop()
		r.reported("register false")
		r.joined()
	})
}

// The server would else send it nothing, since it takes it to be listening.
func TestAClientThatStopsSaysThatItNoLongerListens(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.call()
		r.stop()
		r.reported("not-listening 1 general")
		check.Equal(r, "the answer", r.Handle(incoming(announcement(1, 1))).Status, sipnode.Unavailable)
	})
}
