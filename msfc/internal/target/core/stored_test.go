package core

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

// storedSession is a leg's Session in format 1, with every member. It must stay readable. A change
// in how digests are taken would have every running session patched or created anew.
const storedSession = `{"current":{"token":"A","location":"http://core/mbs-sessions/2","root":"http://core",` +
	`"subscription":"http://core/subscriptions/2","tunnel":"192.0.2.7:7","born":2,` +
	`"shape":"tA9-cIobr-ht","area":"nPYFHf0vc5wh","qos":"3Pz8Ts8AJn7y","fsas":"nh3idXiKn79k",` +
	`"corner":{"taiList":[{` + plmnJSON + `,"tac":"000008"}]},"location_dependent":true,"on_air":true},` +
	`"litter":[{"token":"B","born":1,"shape":"s","area":"?a","qos":"q","corner":{},` +
	`"side":"000007-001-01","stopped":true,"blind":true,"deleting":true}]}`

func TestTheStoredFormat(t *testing.T) {
	core := openDriver(t, Options{Targets: []TargetOptions{{}}})
	b := model.Bearer{ID: model.ID{TMGI: firstLocalTMGI}, QoS: voice, Area: area.Area{SAIs: []uint16{8}}}
	exit := model.Exit{Tunnel: netip.MustParseAddrPort("192.0.2.7:7")}
	leg := model.LegRecord{State: model.Up, Session: storedSession, Confirmed: true, Exit: exit}.Leg()

	check.Equal(t, "outdated", core.Resume(b, leg), false)
	want := target.Observation{Open: true, Confirmed: true, Exit: exit, Session: storedSession}
	check.Equal(t, "the leg", core.Observe(b, model.Leg{}), want)

	// These members are optional, and an earlier release skips them.
	b.Flow = 3
	extended := strings.NewReplacer(
		`sessions/2`, `sessions/3`,
		`"subscription":`, `"instance":"i","subscription":`,
		`"tunnel":"192.0.2.7:7"`, `"subscription_expiry":{"uri":"u","at":"2100-01-02T00:00:00Z",`+
			`"renew_at":"2100-01-01T00:00:00Z"},"tunnel":"192.0.2.7:7","more_tunnels":["192.0.2.8:8"]`)
	leg.Session = extended.Replace(storedSession)
	core.Resume(b, leg)
	observed := core.Observe(b, leg)
	check.Equal(t, "a session with the later members", observed.Session, leg.Session)
	check.Equal(t, "its tunnels", len(observed.Exit.Tunnels()), 2)

	b.Flow = 2
	leg.Session = `{"litter":[null]}`
	check.Equal(t, "a damaged one is outdated", core.Resume(b, leg), true)
}
