package core

import (
	"log/slog"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// stored is a leg's Session in format 1, with every member. It must stay readable. A change
// in how digests are taken would have every running session patched or made anew.
const stored = `{"current":{"token":"A","location":"http://core/mbs-sessions/2","root":"http://core","subscription":"http://core/subscriptions/2","tunnel":"192.0.2.7:7",` +
	`"born":2,"shape":"tA9-cIobr-ht","area":"nPYFHf0vc5wh","qos":"3Pz8Ts8AJn7y","fsas":"nh3idXiKn79k","corner":{"taiList":[{` + plmnJSON + `,"tac":"000008"}]},"location_dependent":true,"on_air":true},` +
	`"litter":[{"token":"B","born":1,"shape":"s","area":"?a","qos":"q","corner":{},"side":"000007-001-01","stopped":true,"blind":true,"deleting":true}]}`

func TestTheStoredFormat(t *testing.T) {
	cores := check.Must(Open(t.Context(), Options{Endpoint: Endpoint{Off: true}, Areas: table(), Log: slog.New(slog.DiscardHandler), Targets: []TargetOptions{{}}}))
	defer cores.Close()
	target := cores.targets[0]
	b := bearer.Bearer{ID: bearer.ID{TMGI: check.Must(tmgimap.Parse("000A00-001-01"))}, QoS: voice, Area: area.Area{SAIs: []uint16{8}}}
	leg := bearer.Leg{State: bearer.Up, Session: stored, Confirmed: true, Exit: bearer.Exit{Tunnel: netip.MustParseAddrPort("192.0.2.7:7")}}
	check.Equal(t, "stale", target.Resume(b, leg), false)
	check.Equal(t, "the leg", target.describe(target.lineOf(b.ID), bearer.Leg{State: bearer.Up}), leg)
	b.Flow, leg.Session = 2, `{"litter":[null]}`
	check.Equal(t, "a damaged one is stale", target.Resume(b, leg), true)
}
