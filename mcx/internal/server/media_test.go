package server_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func TestVoiceGoesOnceOnTheBearerAfterAMap(t *testing.T) {
	run(t, func(o *server.Options) { o.Users[2].Media = netip.Addr{} }, func(r *rig) {
		r.expectVoice("fire", "ann", "bob")
		r.SetBearer(bearer(1))
		r.expectVoice("fire", "ann", "bob") // Nobody would hear a Map.
		r.report(listening(1), "ann", "bob")
		r.expectVoice("fire", "b1:5000 map fire 5004", "b1:5004 voice", "ann", "bob")
		r.report(listening(1, "fire"), "ann")
		r.expectVoice("fire", "b1:5004 voice", "bob")
		check.Equal(r, "the calls", r.State().Bearers[0].Calls, map[string]uint16{"fire": 5004})
	})
}

// TS 24.380 10.2.3.6 to 10.2.3.9, with the defaults of T15, T16, T17 and C17.
func TestAMapIsRepeatedUntilSilenceUnmapsTheCall(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		r.advance(2100 * time.Millisecond)
		r.expectDatagrams(slices.Repeat([]string{"b1:5000 map fire 5004"}, 4)...)
		r.advance(hold - 2100*time.Millisecond)
		check.Equal(r, "an early Unmap", slices.Contains(r.takeDatagrams(), "b1:5004 unmap fire"), false)
		r.advance(time.Minute)
		r.expectDatagrams(slices.Repeat([]string{"b1:5004 unmap fire"}, 4)...)
		r.expectVoice("police", "b1:5000 map police 5004", "b1:5004 voice", "ann")
		r.expectVoice("fire", "b1:5000 map fire 5006", "b1:5006 voice", "ann", "bob", "cy")
	})
}

func TestVoiceDuringTheUnmapsMapsAgain(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		for !slices.Contains(r.takeDatagrams(), "b1:5004 unmap fire") {
			r.advance(50 * time.Millisecond)
		}
		r.expectVoice("fire", "b1:5000 map fire 5004", "b1:5004 voice", "ann", "bob", "cy")
		r.advance(600 * time.Millisecond)
		r.expectDatagrams("b1:5000 map fire 5004")
	})
}

func TestAGroupStaysOnUnicastWhileNoSubchannelIsFree(t *testing.T) {
	run(t, nil, func(r *rig) {
		b := bearer(1)
		b.Ports = b.Ports[:1]
		r.SetBearer(b)
		r.report(listening(1), "ann")
		r.expectVoice("police", "b1:5000 map police 5004", "b1:5004 voice", "ann")
		r.expectVoice("fire", "b1:5000 page fire", "ann", "bob", "cy") // TS 24.380 4.1.3.5
		r.expectVoice("fire", "ann", "bob", "cy")
		r.advance(2 * hold)
		r.expectVoice("fire", "b1:5000 map fire 5004", "b1:5004 voice", "ann", "bob", "cy")
	})
}

func TestEachFormOfClientGetsItsMap(t *testing.T) {
	run(t, func(o *server.Options) { o.Users[1].Form = usage.MBS }, func(r *rig) {
		r.SetBearer(bearer(1))
		r.report(listening(1), "bob")
		r.expectVoice("fire", "b1:5000 map fire 5004 5g", "b1:5004 voice", "ann", "bob", "cy")
		r.report(listening(1), "ann")
		r.advance(600 * time.Millisecond)
		r.expectDatagrams("b1:5000 map fire 5004", "b1:5000 map fire 5004 5g")
	})
}

func TestAGroupIsSentOnEachBearerThatAMemberHears(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann")
		r.SetBearer(bearer(2))
		r.SetBearer(bearer(3))
		r.report(listening(2), "bob")
		r.Voice("fire", media.Voice(0))
		r.report(listening(2, "fire"), "bob")
		r.takeDatagrams()
		r.Voice("fire", media.Voice(1))
		check.Equal(r, "datagrams", slices.Sorted(slices.Values(r.takeDatagrams())),
			[]string{"b1:5004 voice", "b2:5004 voice", "cy"})
	})
}

func TestAnUnconfirmedOrEndedBearerLeavesNobodyWithoutVoice(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.startCall("ann", "bob", "cy")
		b := bearer(1)
		b.Unconfirmed = true
		r.SetBearer(b)
		r.expectVoice("fire", "b1:5004 voice", "ann", "bob", "cy")
		r.SetBearer(bearer(1))
		r.expectVoice("fire", "b1:5004 voice")
		r.RemoveBearer("b1")
		r.expectVoice("fire", "ann", "bob", "cy")
		r.advance(time.Minute)
		r.expectDatagrams()
	})
}
