package client_test

import (
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func TestEachPacketIsPlayedOnce(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.Unicast("fire", media.Voice(0))
		r.broadcast(1, 5004, media.Voice(0))
		r.broadcast(1, 5004, media.Voice(2))
		r.broadcast(1, 5004, media.Voice(1))
		r.Unicast("fire", media.Voice(1))
		r.broadcast(1, 5004, []byte("no RTP"))
		r.broadcast(1, gpmsPort, media.Voice(3))
		check.Equal(r, "played", r.played, [][]byte{media.Voice(0), media.Voice(2), media.Voice(1)})
		check.Equal(r, "counted", r.State().Heard["fire"], client.Heard{Bearer: 2, Unicast: 1, Duplicates: 2})

		for n := range 70_000 { // The sequence number wraps.
			r.Unicast("police", media.Voice(n))
		}
		check.Equal(r, "counted", r.State().Heard["police"], client.Heard{Unicast: 70_000})
	})
}

func TestACallFollowsItsMaps(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		m := mapMessage(1, "fire", 5006)
		m.FloorLine = 3
		m.FloorPort = 5008
		r.sendControl(1, gpmsPort, m)
		r.expectJoined("1:5000", "1:5006", "1:5008")
		r.expectNoReport()
		r.sendUnmap("fire", 5008)
		r.expectJoined("1:5000")
	})
}

func TestAnotherGroupsVoiceIsNotPlayedAfterAMissedUnmap(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.sendMap(1, "other", 5004)
		r.broadcast(1, 5004, media.Voice(0))
		r.expectReports("not-listening 1 " + fire)

		r.sendMap(1, "fire", 5004)
		r.event(client.Bad)
		r.event(client.Good)
		r.broadcast(1, 5004, media.Voice(1))
		check.Equal(r, "played", r.played, nil)
	})
}

func TestACallOnABearerThatOnlyCarriesMedia(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.deliver(announcement(1, 1))
		extra := announcement(2, 1)
		bearerIn(extra).GPMS = 0
		extra.SDP.Lines[1].Address = netip.AddrPort{}
		r.deliver(extra)
		r.sendControl(1, gpmsPort, mapMessage(9, "police", 5004))
		r.sendControl(1, gpmsPort, mapMessage(2, "fire", 5004))
		r.expectJoined("1:5000", "2:5004")
		r.expectReports("listening 1 general", "listening 2 "+fire)
		r.event(client.Bad, 2)
		r.expectReports("not-listening 2 " + fire)
	})
}

// Note 2 of TS 24.379 14.3.3.2: the server then takes it to hear no call, so it must say so anew.
func TestACallIsReportedAgainAfterItsMapsWereLost(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		r.event(client.Bad)
		r.sendMap(1, "police", 5006)
		r.event(client.Good)
		r.sendMap(1, "fire", 5004)
		r.expectReports("not-listening 1 general", "listening 1 general", "listening 1 "+fire)
	})
}

func TestFloorControlAndNoiseOnASubchannelDoNoHarm(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.joinCall()
		for seed := range uint64(200) {
			r.broadcast(1, gpmsPort, media.Noise(int(seed), seed))
		}
		const floorControl = "\x82\xcc\x00\x02\x00\x00\x00\x01MCPT"
		r.broadcast(1, 5004, []byte(floorControl))

		r.expectNoReport()
		r.expectJoined("1:5000", "1:5004")
		check.Equal(r, "played", r.played, nil)
	})
}
