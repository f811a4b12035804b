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
		r.joinCall()
		r.sendMap(1, "fire", 5004) // Condition c is not met.
		r.sendMap(1, "other", 5006)
		check.OK(r, r.HandleEvent(client.Event{Kind: client.CallEnded, Group: "police"}))
		r.sendMap(1, "police", 5008) // Condition b is not met.
		check.OK(r, r.HandleEvent(client.Event{Kind: client.CallStarted, Group: "police"}))
		r.sendControl(1, 5004, mapMessage(1, "police", 5008)) // Condition a is not met.
		r.expectNoReport()
		r.sendMap(1, "police", 5008)
		r.expectReports("listening 1 " + police)
	})
}

func TestListening2AnAnnouncementItsAreaAndGoodReception(t *testing.T) {
	steps := map[string]func(*rig){
		"announcement": func(r *rig) { r.deliver(announcement(1, 2, 3)) },
		"area":         func(r *rig) { r.moveTo(3) },
		"reception":    func(r *rig) { r.event(client.Good) },
	}
	orders := [][]string{
		{"announcement", "reception", "area"},
		{"reception", "area", "announcement"},
		{"area", "announcement", "reception"},
	}
	for _, order := range orders {
		run(t, nil, func(r *rig) {
			r.event(client.Bad)
			steps[order[0]](r)
			steps[order[1]](r)
			if order[2] == "reception" {
				r.expectReports("not-listening 1 general") // Not listening, condition 3.
			}
			r.expectNoReport()

			steps[order[2]](r)
			r.expectReports("listening 1 general")

			r.moveTo(2, 3)
			r.event(client.Good)
			r.expectNoReport()
		})
	}
}

func TestNotListening1TheCallsBearerIsCancelled(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.deliver(announcement(2)) // Condition b is not met.
		r.expectNoReport()
		r.deliver(announcement(1))
		r.expectReports("not-listening 1 general " + fire)

		r.joinCall()
		r.event(client.Bad)
		r.expectReports("not-listening 1 general")
		r.deliver(announcement(1)) // Condition c is not met.
		r.expectNoReport()
	})
}

func TestNotListening2ACancellationOutsideACall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.deliver(announcement(1, 1))
		r.deliver(announcement(1))
		r.expectReports("listening 1 general", "not-listening 1 general")

		r.deliver(announcement(1, 9))
		r.deliver(announcement(1)) // Condition d is not met.
		r.expectNoReport()

		r.deliver(announcement(1, 1))
		r.event(client.Bad)
		r.expectReports("listening 1 general", "not-listening 1 general")
		r.deliver(announcement(1)) // Condition e is not met.
		r.event(client.Good)
		r.expectNoReport()

		r.joinCall()
		r.deliver(announcement(2, 1))
		r.deliver(announcement(2)) // Condition c is not met.
		r.expectReports("listening 2 general")
	})
}

func TestNotListening3BadReception(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.deliver(announcement(2, 1))
		r.event(client.Bad, 1)
		r.expectReports("listening 2 general", "not-listening 1 general")
		r.event(client.Bad, 1)
		r.sendMap(1, "fire", 5004)
		r.expectNoReport()
		r.event(client.Good, 1)
		r.expectReports("listening 1 general")
		r.sendMap(1, "fire", 5006)
		r.expectReports("listening 1 " + fire)
		r.moveTo(7)
		r.expectReports("not-listening 1 general", "not-listening 2 general")
		r.expectJoined()
	})
}

// 14.3.3.2, step 2 g.
func TestAnUnmapOrTheEndOfACallIsReported(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.sendUnmap("police", 5004)
		r.expectNoReport()
		r.sendUnmap("fire", 5004)
		r.expectReports("not-listening 1 " + fire)
		r.sendUnmap("fire", gpmsPort)
		r.expectNoReport()
		r.sendMap(1, "fire", 5004)
		r.expectReports("listening 1 " + fire)
		check.OK(r, r.HandleEvent(client.Event{Kind: client.CallEnded, Group: "fire"}))
		r.expectReports("not-listening 1 " + fire)
		r.expectJoined("1:5000")
	})
}

func withSuspensionReports(wanted bool) *body.Body {
	b := announcement(1, 1)
	bearerIn(b).ReportSuspension = &wanted
	return b
}

func TestSuspending(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.deliver(announcement(1, 9))
		r.event(client.Suspending, 1) // Condition 1 is not met.
		r.expectNoReport()
		r.deliver(withSuspensionReports(false))
		r.event(client.Suspending, 1) // Condition 3 is not met.
		r.deliver(withSuspensionReports(true))
		r.event(client.Suspending, 2) // Condition 2 is not met.
		r.expectReports("listening 1 general", "listening 1 general")
		check.OK(r, r.HandleEvent(client.Event{
			Kind:   client.Suspending,
			TMGIs:  []tmgimap.TMGI{mcxtest.TMGI(1)},
			Others: []tmgimap.TMGI{mcxtest.TMGI(5), mcxtest.TMGI(6)},
		}))
		r.expectReports("suspending 1 beside 5,6")
		r.event(client.Suspending)
		r.expectNoReport()
	})
}

func TestNotSuspending(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.event(client.NotSuspending) // Condition 2 is not met: it has reported none.
		r.expectNoReport()
		r.event(client.Suspending)
		r.event(client.NotSuspending, 2) // Condition 3 is not met.
		r.expectReports("suspending 1")
		r.event(client.NotSuspending, 1)
		r.expectReports("not-suspending 1")

		r.event(client.Suspending)
		r.event(client.Bad)
		r.event(client.NotSuspending) // Condition 1 is not met.
		r.event(client.Good)
		r.event(client.NotSuspending) // Condition 2 is not met: it has taken place.
		r.expectReports("suspending 1", "not-listening 1 general", "listening 1 general")

		r.event(client.Suspending)
		r.deliver(withSuspensionReports(false))
		r.event(client.NotSuspending) // Condition 4 is not met.
		r.expectReports("suspending 1", "listening 1 general")
	})
}

func TestAReportGoesToTheIdentityThatAnnouncedItsBearer(t *testing.T) {
	run(t, nil, func(r *rig) {
		other := incoming(announcement(2, 1))
		other.Identities = []string{"sip:other@mc.example"}
		r.deliver(announcement(1, 1))
		check.Equal(r, "the answer", r.Handle(other), nil)
		r.takeRequests()
		r.event(client.Suspending)

		announcers := []string{identity, "sip:other@mc.example"}
		for i, m := range r.takeRequests() {
			check.Equal(r, "the MCPTT ID", m.Body.User, ann)
			check.Equal(r, "the request", m, sipnode.Outgoing{
				From:   "sip:ann@ims.example",
				To:     announcers[i],
				Prefer: true,
				Body:   m.Body,
			})
		}
	})
}

func TestReportsAreSentAgainAndTheLatestWins(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.failReports(errors.New("no route"))
		for range 1000 {
			r.event(client.Bad)
			r.event(client.Good)
		}
		r.event(client.Bad)
		check.Equal(r, "waiting", r.State().Waiting, 2)
		r.takeRequests()
		r.failReports(nil)
		time.Sleep(5 * time.Second)
		r.expectReports("listening 1 general", "not-listening 1 general")

		r.failReports(&sipnode.Refusal{Status: sipnode.Forbidden})
		r.event(client.Good)
		time.Sleep(time.Minute)
		r.expectReports("listening 1 general") // It would be refused again.
	})
}

func sessionAnnouncement(areas ...string) *body.Body {
	b := announcement(1, 1)
	s := &usage.Session{
		TMGI:           mcxtest.TMGI(1),
		Multicast:      true,
		ReportJoin:     true,
		GPMS:           2,
		Areas:          areas,
		AcknowledgeEnd: true,
	}
	b.Usage = []usage.Info{{Form: usage.MBS, Announcements: []usage.Announcement{{Session: s}}}}
	return b
}

func TestAMulticastSessionIsJoinedLeftAndAcknowledged(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.deliver(sessionAnnouncement("00f110000001"))
		r.expectNoReport()
		check.OK(r, r.HandleEvent(client.Event{Kind: client.Areas, MBSAreas: []string{"00f110000001"}}))
		r.expectReports("joined 1 5g", "listening 1 general 5g")
		m := mapMessage(1, "fire", 5004)
		m.MBS = true
		r.sendControl(1, gpmsPort, m)
		r.expectReports("listening 1 " + fire + " 5g")
		r.deliver(sessionAnnouncement())
		r.expectReports("not-listening 1 general "+fire+" 5g", "not-joined 1 5g", "suspending 1 5g")
	})
}

func TestEveryReportPassesItsSchema(t *testing.T) {
	var sent []sipnode.Outgoing
	for _, b := range []*body.Body{announcement(1, 1), sessionAnnouncement("0001")} {
		run(t, nil, func(r *rig) {
			r.deliver(b)
			r.sendMap(1, "fire", 5004)
			check.OK(r, r.HandleEvent(client.Event{Kind: client.Suspending, Others: []tmgimap.TMGI{mcxtest.TMGI(5)}}))
			r.event(client.NotSuspending)
			r.deliver(announcement(1))
			sent = append(sent, r.takeRequests()...)
		})
	}
	check.Equal(t, "reports", len(sent), 13)
	var bodies []*body.Body
	for _, m := range sent {
		bodies = append(bodies, m.Body)
	}
	mcxtest.ExpectValid(t, bodies...)
}

func TestWithNoCoreItRegistersItself(t *testing.T) {
	run(t, func(o *client.Options) { o.Direct = true }, func(r *rig) {
		r.deliver(announcement(1, 1))
		r.expectReports("register true", "listening 1 general")
		r.stop()
		r.expectReports("register false")
		r.expectJoined()
	})
}

// Otherwise the server would send it no unicast, since it would take it to be listening.
func TestAClientThatStopsSaysThatItNoLongerListens(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.stop()
		r.expectReports("not-listening 1 general")
		check.Equal(r, "the answer", r.Handle(incoming(announcement(1, 1))).Status, sipnode.Unavailable)
	})
}
