package server_test

import (
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func bobOn5G(o *server.Options) { o.Users[1].Form = usage.MBS }

func TestAnOperatorPagesAGroupWhereItsMembersListen(t *testing.T) {
	run(t, bobOn5G, func(r *rig) {
		r.SetBearer(bearer(1))
		r.SetBearer(bearer(2))
		r.report(listening(1), "ann", "bob")

		sentOn, _ := r.Page("fire")
		check.Equal(r, "sent on", sentOn, []string{"b1"})
		r.expectDatagrams("b1:5000 page fire", "b1:5000 page fire 5g")
		_, known := r.Page("other")
		check.Equal(r, "another group is known", known, false)
	})
}

// TS 24.380 4.1.3.6: first the paging, and then the Unmap, both on the call's subchannel.
func TestACallThatLosesItsRoomIsPagedBeforeItsUnmap(t *testing.T) {
	run(t, nil, func(r *rig) {
		b := bearer(1)
		b.Sharing = server.Sharing{NotifyDemand: func() {}, MaxCalls: 1}
		r.SetBearer(b)
		r.report(listening(1), "ann")
		r.Voice("fire", media.Voice(0))
		r.takeDatagrams()

		b.MaxCalls = 0
		r.SetBearer(b)
		r.advance(hold)
		unmaps := slices.Repeat([]string{"b1:5004 unmap fire"}, 4)
		r.expectDatagrams(append([]string{"b1:5004 page fire"}, unmaps...)...)
	})
}

// TS 24.380 4.1.3.7.
func TestABearerIsAnnouncedOnTheBearersThatItsUsersHear(t *testing.T) {
	run(t, bobOn5G, func(r *rig) {
		for n := range uint8(3) {
			r.SetBearer(bearer(n + 1))
		}
		r.report(listening(1), "ann")
		r.report(listening(2), "bob")

		sentOn, _ := r.AnnounceOnBearers("b3")
		check.Equal(r, "sent on", sentOn, []string{"b1", "b2"})
		r.expectDatagrams("b1:5000 announce 000003-001-01", "b2:5000 announce 000003-001-01 5g")
		_, known := r.AnnounceOnBearers("b4")
		check.Equal(r, "another bearer is known", known, false)
	})
}

// TS 24.380 13.3.2.
func TestPagingAndAnnouncementsAreProtectedByTheBearersKey(t *testing.T) {
	runKeyed(t, server.Keys{}, func(k keyedRig) {
		k.SetBearer(bearer(1))
		key := k.takeDelivery().Key
		k.report(listening(1), "ann")
		k.Page("fire")
		k.AnnounceOnBearers("b1")

		var got []string
		for _, payload := range k.payloads {
			got = append(got, describe(payload), describe(check.Must(key.Open(payload))))
		}
		check.Equal(k, "without the key, and with it", got,
			[]string{"unreadable", "page fire", "unreadable", "announce 000001-001-01"})
	})
}

// TS 24.380 8.6.3.3.
func TestA5GMapNamesTheSSRCOfFloorControl(t *testing.T) {
	run(t, bobOn5G, func(r *rig) {
		r.SetBearer(bearer(1))
		r.report(listening(1), "bob")
		r.Voice("fire", media.Voice(0))

		m := check.Must(subchannel.ParseControl(r.payloads[0], mcxtest.Home()))[0]
		check.Equal(r, "the SSRC", m.FloorSSRC, m.SSRC)
	})
}

func (r *rig) reportMove(name string, change location.RATChange) {
	r.Helper()
	content := &body.Body{Location: &location.Info{Report: &location.Report{RATChange: change}}}
	in := sipnode.Incoming{Identities: []string{publicID(name)}, Body: mcxtest.OverTheWire(content)}
	r.expectStatus("the answer", in, statusOK)
}

// TS 24.379 13.1 and F.3.3, and TS 23.289 7.3.3.9.
func TestAUserIsFollowedBetweenLTEAnd5G(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		r.reportMove("ann", "LTE-MBMS-to-5G-MBS")
		r.expectVoice("fire", "ann", "bob", "cy")
		r.expectMessages("ann", "announce 1 in [0001] 5g")
		check.Equal(r, "the RAT", r.State().Users[0].RAT, "5g")

		r.report(listening(1), "ann")
		r.report(listening(1, "fire"), "ann")
		r.reportMove("ann", "LTE-MBMS-to-5G-MBS") // A repeat is no move.
		r.expectVoice("fire", "b1:5004 voice", "bob", "cy")
		r.advance(600 * time.Millisecond)
		r.expectDatagrams("b1:5000 map fire 5004", "b1:5000 map fire 5004 5g")

		r.reportMove("ann", "5G-MBS-to-LTE-unicast")
		r.expectVoice("fire", "ann", "bob", "cy")
		r.expectMessages("ann", "announce 1 in [1]")
	})
}

func TestAMoveOutdatesAnAnnouncementThatIsUnderWay(t *testing.T) {
	run(t, bobOn5G, func(r *rig) {
		r.answerWith(acceptAfterASecond)
		r.SetBearer(bearer(1))
		r.expectMessages("bob", "announce 1 in [0001] 5g")
		r.reportMove("bob", location.ToLTEBroadcast)
		r.advance(1500 * time.Millisecond)
		r.expectMessages("bob", "announce 1 in [1]")

		r.RemoveBearer("b1")
		r.reportMove("bob", location.To5GBroadcast)
		r.advance(time.Minute)
		r.expectMessages("bob", "cancel 1") // It has the form of what it cancels.
	})
}

func TestKeyDownloadsAndLocationRequestsPassTheirSchemas(t *testing.T) {
	var sent []*body.Body
	runKeyed(t, server.Keys{DefaultMuSiK: true, MuSiKGroups: []string{"fire"}}, func(k keyedRig) {
		k.Locate(mcpttID("ann"))
		sent = k.takeMessages("ann")
		k.reportMove("ann", location.To5GBroadcast)
		sent = append(sent, k.takeMessages("ann")...)
	})

	var summaries []string
	for _, b := range sent {
		summaries = append(summaries, mcxtest.Summary(b))
	}
	check.Equal(t, "messages", summaries, []string{"key", "key", "request location", "key 5g", "key 5g"})
	mcxtest.ExpectValid(t, sent...)
}
