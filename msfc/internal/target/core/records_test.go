package core

import (
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// stored is a leg's Session in format 1, with every member. It must stay readable. A change
// in how digests are taken would have every running session patched or made anew.
const stored = `{"current":{"token":"A","location":"http://core/mbs-sessions/2","root":"http://core","subscription":"http://core/subscriptions/2","tunnel":"192.0.2.7:7",` +
	`"born":2,"shape":"tA9-cIobr-ht","area":"nPYFHf0vc5wh","qos":"3Pz8Ts8AJn7y","fsas":"nh3idXiKn79k","corner":{"taiList":[{` + plmnJSON + `,"tac":"000008"}]},"location_dependent":true,"on_air":true},` +
	`"litter":[{"token":"B","born":1,"shape":"s","area":"?a","qos":"q","corner":{},"side":"000007-001-01","stopped":true,"blind":true,"deleting":true}]}`

func TestTheStoredFormat(t *testing.T) {
	environment := target.Environment{Log: check.Log(t)}
	cores := check.Must(Open(t.Context(), Options{Endpoint: Endpoint{Off: true}, Areas: table(), Environment: environment, Targets: []TargetOptions{{}}}))
	defer cores.Close()
	core := cores.targets[0]
	b := model.Bearer{ID: model.ID{TMGI: check.Must(tmgimap.Parse("000A00-001-01"))}, QoS: voice, Area: area.Area{SAIs: []uint16{8}}}
	exit := model.Exit{Tunnel: netip.MustParseAddrPort("192.0.2.7:7")}
	leg := model.LegRecord{State: model.Up, Session: stored, Confirmed: true, Exit: exit}.Leg()
	check.Equal(t, "outdated", core.Resume(b, leg), false)
	check.Equal(t, "the leg", core.Observe(b, model.Leg{}), target.Observation{Open: true, Confirmed: true, Exit: exit, Session: stored})
	b.Flow = 2
	leg.Session = `{"litter":[null]}`
	check.Equal(t, "a damaged one is outdated", core.Resume(b, leg), true)
}
