package body_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// The schemas of TS 24.379 F.1.2, F.2.2, F.2A.2 and F.3.2.
func TestRandomBodiesPassTheOfficialSchemasAndAreReadBack(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(24, 379))}
	var bodies []*body.Body
	for range 300 {
		bothForms := []usage.Info{g.usage(usage.MBMS), g.usage(usage.MBS)}
		b := &body.Body{Usage: bothForms, Location: g.location(), User: g.uri()}
		bodies = append(bodies, b)

		read := mcxtest.OverTheWire(b)
		check.Equal(t, "ignored", read.Ignored, nil)
		check.Equal(t, "usage-info", read.Usage, b.Usage)
		check.Equal(t, "location-info, written again",
			string(check.Must(read.Location.Marshal())), string(check.Must(b.Location.Marshal())))
	}
	mcxtest.ExpectValid(t, bodies...)
}

// generator makes values in which each optional part is present or absent by chance.
type generator struct{ *rand.Rand }

func (g generator) coin() bool { return g.IntN(2) == 0 }

func oneOf[T any](g generator, values ...T) T { return values[g.IntN(len(values))] }

func maybe[T any](g generator, value T) T {
	var absent T
	return oneOf(g, value, absent)
}

func listOf[T any](g generator, least, most int, item func() T) (list []T) {
	for range least + g.IntN(most-least+1) {
		list = append(list, item())
	}
	return list
}

func (g generator) uint8() uint8   { return uint8(g.Uint32()) }
func (g generator) uint16() uint16 { return uint16(g.Uint32()) }
func (g generator) uint24() uint32 { return g.Uint32N(1 << 24) }

func (g generator) text() string { return fmt.Sprint(oneOf(g, "a", `<"&'>`, "é ü"), g.Uint32()) }

func (g generator) uri() string {
	start := oneOf(g, "sip:", "sips:o'neil&", "sip:+1%20")
	return fmt.Sprint(start, g.Uint32(), "@mc.example", maybe(g, ":5060;gr=urn:uuid:1"))
}

func (g generator) tmgi() tmgimap.TMGI {
	return check.Must(tmgimap.Parse(fmt.Sprintf("%06X-%s", g.uint24(), oneOf(g, "001-01", "310-410"))))
}

// usage keeps to the schemas' limit of one status of each kind, and one announcement.
func (g generator) usage(form usage.Form) usage.Info {
	groups := listOf(g, 0, 3, g.uri)
	info := usage.Info{
		Form:          form,
		Listening:     listOf(g, 0, 1, func() usage.Listening { return g.listening(form) }),
		Suspensions:   listOf(g, 0, 1, g.suspension),
		Announcements: listOf(g, 0, 1, func() usage.Announcement { return g.announcement(form) }),
		KeyDownload:   maybe(g, &usage.KeyDownload{Explicit: groups != nil && g.coin(), Groups: groups}),
	}
	if form == usage.MBS {
		info.Joins = maybe(g, []usage.Join{{Joined: g.coin(), TMGI: g.tmgi(), Session: maybe(g, g.uri())}})
	}
	return info
}

func (g generator) listening(form usage.Form) usage.Listening {
	l := usage.Listening{Listening: g.coin(), TMGIs: listOf(g, 1, 3, g.tmgi), Sessions: listOf(g, 0, 1, g.uri)}
	l.GeneralPurpose = l.Sessions == nil || g.coin()
	if form == usage.MBS {
		l.Unicast = g.coin()
	} else {
		l.Quality = maybe(g, new(g.uint8()%6))
	}
	return l
}

func (g generator) suspension() usage.Suspension {
	return usage.Suspension{Suspending: g.coin(), TMGIs: listOf(g, 1, 1, g.tmgi), Others: listOf(g, 0, 12, g.tmgi)}
}

func (g generator) announcement(form usage.Form) usage.Announcement {
	bearer := &usage.Bearer{
		TMGI:             g.tmgi(),
		QCI:              maybe(g, g.uint8()),
		Frequency:        maybe(g, g.Uint64()),
		SAIs:             listOf(g, 0, 3, g.uint16),
		GPMS:             maybe(g, g.uint8()),
		ReportSuspension: maybe(g, new(g.coin())),
		ROHC:             maybe(g, &usage.ROHC{MaxCID: maybe(g, g.uint16()%16384)}),
	}
	if form != usage.MBS {
		return usage.Announcement{Bearer: bearer}
	}
	bearer.Alternatives = listOf(g, 0, 2, g.tmgi)
	if g.coin() {
		return usage.Announcement{Bearer: bearer, Session: maybe(g, g.session())}
	}
	return usage.Announcement{Session: g.session()}
}

func (g generator) session() *usage.Session {
	addresses := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}
	s := &usage.Session{
		TMGI:           g.tmgi(),
		Multicast:      g.coin(),
		Group:          maybe(g, fmt.Sprint(g.Uint32())),
		Frequency:      maybe(g, g.Uint64()),
		GPMS:           maybe(g, g.uint8()),
		Areas:          listOf(g, 0, 3, func() string { return fmt.Sprintf("%06X", g.uint24()) }),
		ReportJoin:     g.coin(),
		AcknowledgeEnd: g.coin(),
		PLMNs:          listOf(g, 0, 2, func() usage.PLMN { return usage.PLMN{ID: g.place(0), Trigger: g.text()} }),
		DNN:            maybe(g, g.text()),
		Addresses:      listOf(g, 0, 2, func() netip.Addr { return oneOf(g, addresses...) }),
		Hosts:          maybe(g, []string{"mc.example"}),
		Slice:          maybe(g, g.text()),
		FSAs:           listOf(g, 0, 2, g.uint24),
	}
	s.SilentEnd = !s.AcknowledgeEnd && g.coin()
	return s
}

func (g generator) location() *location.Info {
	configuration := &location.Configuration{
		Update:            g.coin(),
		NonEmergency:      maybe(g, g.content()),
		Emergency:         maybe(g, g.content()),
		Triggers:          listOf(g, 0, 40, g.trigger),
		EmergencyTriggers: listOf(g, 0, 5, g.trigger),
	}
	return oneOf(g,
		&location.Info{Configuration: configuration},
		&location.Info{Request: &location.Request{ID: g.text()}},
		&location.Info{Report: g.report()},
	)
}

func (g generator) content() *location.Content {
	return &location.Content{
		Cell:        g.coin(),
		Neighbours:  g.coin(),
		SAI:         g.coin(),
		MBSFNArea:   g.coin(),
		Point:       g.coin(),
		MinInterval: maybe(g, time.Duration(g.uint16())*time.Second),
	}
}

// place returns a PLMN, followed by so many binary digits.
func (g generator) place(bits int) string {
	return fmt.Sprintf("%06d%032b", g.IntN(1_000_000), g.Uint32())[:6+bits]
}

func (g generator) cell() string { return g.place(28) }

func (g generator) point() location.Point {
	return location.Point{Latitude: 180*g.Float64() - 90, Longitude: 360*g.Float64() - 180}
}

func (g generator) area() *location.Area {
	arc := &location.Arc{
		Centre:   g.point(),
		Radius:   g.Uint32(),
		Offset:   g.uint16() % 180 * 2,
		Included: g.uint16()%180*2 + 2,
	}
	return oneOf(g, &location.Area{Arc: arc}, &location.Area{Polygon: listOf(g, 3, 15, g.point), Arc: maybe(g, arc)})
}

func (g generator) trigger() location.Trigger {
	kind := func(kinds ...location.Kind) location.Kind { return oneOf(g, kinds...) }
	t := oneOf(g, []location.Trigger{
		{Kind: kind(location.AnyCell, location.AnyTrackingArea, location.AnyPLMN, location.AnySAI)},
		{Kind: kind(location.AnyMBSFNArea, location.AnyArea, location.AnyRAT)},
		{Kind: kind(location.LogOn, location.GroupCall, location.PrivateCall, location.Configured)},
		{Kind: kind(location.EnterCell, location.ExitCell), Place: g.cell()},
		{Kind: kind(location.EnterTrackingArea, location.ExitTrackingArea), Place: g.place(16)},
		{Kind: kind(location.EnterPLMN, location.ExitPLMN), Place: g.place(0)},
		{Kind: kind(location.EnterSAI, location.ExitSAI), Number: uint32(g.uint16())},
		{Kind: kind(location.EnterMBSFNArea, location.ExitMBSFNArea), Number: uint32(g.uint8())},
		{Kind: kind(location.Periodic, location.Distance), Number: 1 + g.uint24()},
		{Kind: kind(location.EnterArea, location.ExitArea), Area: g.area()},
	}...)
	t.ID = g.text()
	return t
}

func (g generator) report() *location.Report {
	return &location.Report{
		ID:        maybe(g, g.text()),
		Emergency: g.coin(),
		Triggers:  listOf(g, 0, 3, g.text),
		Position: location.Position{
			Cell:       maybe(g, g.cell()),
			Neighbours: listOf(g, 0, 3, g.cell),
			SAI:        maybe(g, new(g.uint16())),
			MBSFNArea:  maybe(g, new(g.uint8())),
			Point:      maybe(g, new(g.point())),
		},
		RATChange: oneOf(g, "",
			location.ToLTEBroadcast, location.ToLTEUnicast, location.To5GBroadcast, location.To5GUnicast),
	}
}
