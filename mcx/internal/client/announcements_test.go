package client_test

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/tracker"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// TS 24.379 14.3.2.
func TestAnnouncementsAreStoredReplacedAndDropped(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.deliver(announcement(2, 1))
		r.expectJoined("1:5000", "1:5004", "2:5000") // One that is not named stays.

		update := announcement(1, 1, 2)
		update.SDP = nil
		r.deliver(update)
		r.expectJoined("1:5000", "1:5004", "2:5000")
		check.Equal(r, "the first", r.State().Bearers[0], client.BearerState{
			TMGI:      mcxtest.TMGI(1),
			Areas:     []string{"0001", "0002"},
			Listening: true,
			Calls:     map[string]uint16{"fire": 5004},
		})
		r.takeRequests()

		mixed := announcement(3, 1)
		for _, b := range []*body.Body{announcement(1), announcement(2, 9)} {
			mixed.Usage[0].Announcements = append(mixed.Usage[0].Announcements, b.Usage[0].Announcements...)
		}
		r.deliver(mixed)
		r.expectJoined("3:5000")
		r.expectReports("listening 3 general", "not-listening 1 general "+fire, "not-listening 2 general")
		check.Equal(r, "stored", len(r.State().Bearers), 2)
	})
}

func TestDialectAIsCancelledByAreasOfZero(t *testing.T) {
	const cancel = `<mbms-usage-info>` +
		`<announcement><TMGI>000001</TMGI><mbms-service-areas>0</mbms-service-areas></announcement>` +
		`<version>1</version></mbms-usage-info>`
	run(t, nil, func(r *rig) {
		r.joinCall()
		cancellation := check.Must(body.Parse(usage.TypeMBMS, []byte(cancel), mcxtest.Home()))
		r.deliver(cancellation)
		r.expectJoined()
	})
}

func TestARefusedMessageChangesNothing(t *testing.T) {
	nameAnotherUser := func(in *sipnode.Incoming) { in.Body.User = "sip:bob@mc.example" }
	clearUsage := func(in *sipnode.Incoming) { in.Body.Usage = []usage.Info{{}} }
	clearAddress := func(in *sipnode.Incoming) { in.Body.SDP.Lines[1].Address = netip.AddrPort{} }
	addLocation := func(in *sipnode.Incoming) { in.Body.Location = &location.Info{Report: &location.Report{}} }
	cases := map[string]struct {
		status int
		spoil  func(*sipnode.Incoming)
	}{
		"another service":      {sipnode.Forbidden, func(in *sipnode.Incoming) { in.MCPTT = false }},
		"no asserted identity": {sipnode.Forbidden, func(in *sipnode.Incoming) { in.Identities = nil }},
		"a registration":       {sipnode.Forbidden, func(in *sipnode.Incoming) { in.Body = nil }},
		"another user":         {sipnode.NotFound, nameAnotherUser},
		"no announcement":      {sipnode.BadRequest, clearUsage},
		"no SDP":               {sipnode.BadRequest, func(in *sipnode.Incoming) { in.Body.SDP = nil }},
		"no multicast address": {sipnode.BadRequest, clearAddress},
		"a location report":    {sipnode.BadRequest, addLocation},
	}

	run(t, nil, func(r *rig) {
		r.joinCall()
		before := r.State()

		for name, c := range cases {
			// If it were accepted, this would cancel bearer 1 and announce bearer 2.
			b := announcement(2, 1)
			b.Usage = append(announcement(1).Usage, b.Usage...)
			in := incoming(b)
			c.spoil(&in)

			check.Equal(r, name, r.Handle(in).Status, c.status)
			check.Equal(r, "the state after "+name, r.State(), before)
		}
	})
}

// The server has started again, and knows nothing of the call.
func TestAnotherBearerWithTheSameTMGI(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		again := announcement(1, 1)
		again.SDP.ID++
		r.deliver(again)
		r.sendMap(1, "fire", 5004)
		r.expectReports("not-listening 1 "+fire, "listening 1 general", "listening 1 "+fire)
	})
}

func TestARoamerTakesTheTMGIOfItsNetwork(t *testing.T) {
	visited := check.Must(tmgimap.Parse("000007-002-02"))
	run(t, func(o *client.Options) { o.PLMN = visited.PLMN() }, func(r *rig) {
		b := announcement(1, 1)
		b.Usage[0].Form = usage.MBS
		bearerIn(b).Alternatives = []tmgimap.TMGI{check.Must(tmgimap.Parse("000006-003-03")), visited}
		r.deliver(b)
		r.expectJoined("7:5000")
		r.deliver(announcement(1))
		r.expectJoined()
	})
}

func TestTheOldestAnnouncementMakesRoom(t *testing.T) {
	const maxBearers = 128
	run(t, nil, func(r *rig) {
		r.joinCall()
		for n := range uint32(maxBearers) {
			r.deliver(announcement(100+n, 9))
		}
		check.Equal(r, "stored", len(r.State().Bearers), maxBearers)
		r.expectReports("not-listening 1 general")
		r.expectJoined()
	})
}

func TestItDoesNotClaimToListenUntilItHasJoined(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.failJoins(errors.New("no such interface"))
		r.deliver(announcement(1, 1))
		r.expectReports("not-listening 1 general")

		r.failJoins(nil)
		time.Sleep(3 * time.Second)
		r.expectReports("listening 1 general")

		r.failJoins(errors.New("no memory"))
		r.sendMap(1, "fire", 5004)
		r.expectNoReport()
	})
}

func TestLocationReports(t *testing.T) {
	run(t, nil, func(r *rig) {
		triggers := []location.Trigger{{ID: "area", Kind: location.AnySAI}, {ID: "private", Kind: location.PrivateCall}}
		r.deliver(&body.Body{
			Location: &location.Info{
				Configuration: &location.Configuration{NonEmergency: &location.Content{SAI: true}, Triggers: triggers},
			},
		})
		r.expectNoReport()

		r.moveTo(2)
		r.event(client.PrivateCall)
		time.Sleep(time.Second)
		check.Equal(r, "triggered", *r.takeRequests()[0].Body.Location.Report,
			location.Report{Triggers: []string{"area", "private"}, Position: location.Position{SAI: new(uint16(2))}})

		check.OK(r, r.HandleEvent(client.Event{Kind: client.Moved, Location: tracker.Place{Emergency: true}}))
		r.deliver(&body.Body{Location: &location.Info{Request: &location.Request{ID: "x"}}})
		check.Equal(r, "requested", *r.takeRequests()[0].Body.Location.Report,
			location.Report{ID: "x", Emergency: true, Position: location.Position{SAI: new(uint16(2))}})
	})
}

func TestBadEventsAreNamed(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()

		badEvents := map[string]client.Event{
			`unknown event "x"`:     {Kind: "x"},
			"more than 256 items":   {Kind: client.Areas, SAIs: make([]uint16, 257)},
			"not octets in hex":     {Kind: client.Areas, MBSAreas: []string{"1"}},
			"a TMGI is empty":       {Kind: client.Bad, TMGIs: make([]tmgimap.TMGI, 1)},
			`no group is named "x"`: {Kind: client.CallEnded, Group: "x"},
			"latitude": {
				Kind:     client.Moved,
				Location: tracker.Place{Position: location.Position{Point: &location.Point{Latitude: 91}}},
			},
		}
		for want, e := range badEvents {
			check.Contains(r, fmt.Sprint(r.HandleEvent(e)), want)
		}
		r.expectNoReport()
	})
}
