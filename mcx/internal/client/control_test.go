package client_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

func paging(name string) []byte {
	m := subchannel.Paging{Group: "sip:" + name + "@mc.example"}
	return check.Must(m.Marshal())
}

func announcementOnBearer(n uint32, alternatives ...tmgimap.TMGI) []byte {
	m := subchannel.Announcement{TMGI: mcxtest.TMGI(n), Alternatives: alternatives}
	return check.Must(m.Marshal())
}

// TS 24.380 10.3.5.
func TestPagingForOneOfItsGroupsMakesTheClientSend(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		check.OK(r, r.HandleEvent(client.Event{Kind: client.CallEnded, Group: "police"}))
		r.broadcast(1, gpmsPort, paging("other"))
		r.expectNoReport()

		r.broadcast(1, gpmsPort, paging("police"))
		r.expectReports("listening 1 general")
		r.broadcast(1, 5004, paging("fire"))
		r.expectNoReport() // The radio has only just connected.
		r.broadcast(1, 5004, paging("fire"))
		r.expectReports("listening 1 general")
		check.Equal(r, "paged", r.State().Paged, map[string]uint64{"fire": 2, "police": 1})
	})
}

// TS 24.380 10.3.6.
func TestAnAnnouncementOnABearerIsAnsweredWithTheListeningStatus(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.deliver(announcement(1, 1))
		r.deliver(announcement(2, 1))
		r.deliver(announcement(3, 9))
		r.takeRequests()

		answers := map[string][]byte{
			"listening 1 general":     announcementOnBearer(1),
			"listening 2 general":     announcementOnBearer(8, mcxtest.TMGI(2)),
			"not-listening 3 general": announcementOnBearer(3),
			"not-listening 7 general": announcementOnBearer(7),
		}
		for want, packet := range answers {
			r.broadcast(1, gpmsPort, packet)
			r.expectReports(want)
		}
		check.Equal(r, "counted", r.State().AnnouncementsOnBearer, 4)
	})
}

func TestOnAProtectedBearerPagingAndAnnouncementsNeedTheKey(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		key := mikey.NewKey(mikey.MSCCK)
		k.deliver(withKey(k.wrap(key)))
		k.takeRequests()
		for _, packet := range [][]byte{paging("fire"), announcementOnBearer(1)} {
			k.broadcast(1, gpmsPort, packet)
			k.expectNoReport()
			k.broadcast(1, gpmsPort, check.Must(key.Protect(packet)))
			k.expectReports("listening 1 general")
		}
	})
}

// Note 6 of TS 24.379 14.2.2.2.
func TestABearerThatOnlyCarriesMediaHasTheKeyOfItsMap(t *testing.T) {
	runKeyed(t, true, func(k keyedRig) {
		key := mikey.NewKey(mikey.MSCCK)
		k.deliver(withKey(k.wrap(key)))
		extra := announcement(2, 1)
		bearerIn(extra).GPMS = 0
		extra.SDP.Lines[1].Address = netip.AddrPort{}
		k.deliver(extra)
		k.broadcast(1, gpmsPort, protected(key, mapMessage(2, "fire", 5004)))

		unmap := &subchannel.Control{Unmap: true, Group: "sip:fire@mc.example"}
		k.sendControl(2, 5004, unmap)
		k.expectJoined("1:5000", "2:5004")
		k.broadcast(2, 5004, protected(key, unmap))
		k.expectJoined("1:5000")
	})
}

// TS 24.379 F.2.3.
func TestEachCallIsReportedUnderItsOwnSession(t *testing.T) {
	const session = "sip:12345@controller1.mcptt-op.net"
	run(t, nil, func(r *rig) {
		r.joinCall()
		check.OK(r, r.HandleEvent(client.Event{Kind: client.CallStarted, Group: "fire", Session: session}))
		r.sendMap(1, "fire", 5004)
		r.expectReports("not-listening 1 "+fire, "listening 1 "+session)
		check.OK(r, r.HandleEvent(client.Event{Kind: client.CallEnded, Group: "fire"}))
		r.expectReports("not-listening 1 " + session)

		err := r.HandleEvent(client.Event{Kind: client.CallStarted, Group: "fire", Session: "12345"})
		check.Contains(r, fmt.Sprint(err), `session: "12345" is not a SIP URI`)
	})
}

func (r *rig) changeRAT(change location.RATChange) {
	r.Helper()
	check.OK(r, r.HandleEvent(client.Event{Kind: client.RATChanged, Change: change}))
}

func ratConfiguration() *body.Body {
	return &body.Body{Location: &location.Info{Configuration: &location.Configuration{
		NonEmergency: &location.Content{SAI: true, MinInterval: 10 * time.Second},
		Triggers:     []location.Trigger{{ID: "rat", Kind: location.AnyRAT}},
	}}}
}

// TS 24.379 13.3.2 and F.3.3, and TS 23.289 7.3.3.9.
func TestAMoveBetweenLTEAnd5GIsReported(t *testing.T) {
	var report *body.Body
	run(t, nil, func(r *rig) {
		r.deliver(ratConfiguration())
		r.joinCall()
		r.changeRAT("LTE-MBMS-to-5G-MBS")
		time.Sleep(9 * time.Second)
		r.expectReports("not-listening 1 general") // It has no announcement for 5G, and the interval runs.
		time.Sleep(2 * time.Second)
		report = r.takeRequests()[0].Body
		check.Equal(r, "the triggers", report.Location.Report.Triggers, []string{"rat"})
		check.Equal(r, "the move", report.Location.Report.RATChange, "LTE-MBMS-to-5G-MBS")

		r.deliver(sessionAnnouncement("0001"))
		r.expectReports("joined 1 5g", "listening 1 general 5g")
		r.changeRAT("5G-MBS-to-LTE-unicast")
		r.expectReports("not-listening 1 general 5g", "not-joined 1 5g")
		r.deliver(announcement(1, 1))
		r.expectReports("not-listening 1 general")
		r.event(client.Good)
		r.sendMap(1, "fire", 5004)
		r.expectReports("listening 1 general", "listening 1 "+fire)

		// The server forgets the call when it learns of the move.
		time.Sleep(11 * time.Second)
		r.sendMap(1, "fire", 5004)
		r.expectReports("location", "listening 1 "+fire)

		check.Contains(r, fmt.Sprint(r.HandleEvent(client.Event{Kind: client.RATChanged})), `change: "" is none of`)
	})
	mcxtest.ExpectValid(t, report)
}

// TS 24.379 13.2.3 has no P-Asserted-Identity, and 13.3.4.2 answers to that of the configuration.
func TestALocationRequestNeedsNoAssertedIdentity(t *testing.T) {
	run(t, nil, func(r *rig) {
		request := incoming(&body.Body{Location: &location.Info{Request: &location.Request{ID: "1"}}})
		request.Identities = nil
		check.Equal(r, "before a configuration", r.Handle(request).Status, sipnode.BadRequest)

		r.deliver(ratConfiguration())
		check.Equal(r, "the answer", r.Handle(request), nil)
		check.Equal(r, "the report's address", r.takeRequests()[0].To, identity)
	})
}

// TS 24.379 14B.3.3.1.
func TestTheEndOfASessionIsAcknowledgedUnlessTheServerSaysFalse(t *testing.T) {
	for silent, want := range map[bool][]string{
		false: {"not-listening 1 general 5g", "suspending 1 5g"},
		true:  {"not-listening 1 general 5g"},
	} {
		run(t, nil, func(r *rig) {
			for _, b := range []*body.Body{sessionAnnouncement("0001"), sessionAnnouncement()} {
				session := b.Usage[0].Announcements[0].Session
				session.Multicast = false
				session.AcknowledgeEnd = false
				session.SilentEnd = silent
				r.takeRequests()
				r.deliver(b)
			}
			r.expectReports(want...)
		})
	}
}
