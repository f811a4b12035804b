package usage_test

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

var one, two = mcxtest.TMGI(1), mcxtest.TMGI(2)

func list(tmgis ...tmgimap.TMGI) []tmgimap.TMGI { return tmgis }

func announce(form usage.Form, b *usage.Bearer, s *usage.Session) usage.Info {
	return usage.Info{Form: form, Announcements: []usage.Announcement{{Bearer: b, Session: s}}}
}

// samples has every element that can be written.
func samples() map[string]usage.Info {
	all := announcementSamples()
	maps.Copy(all, reportSamples())
	return all
}

func announcementSamples() map[string]usage.Info {
	bearer := usage.Bearer{
		TMGI:             one,
		QCI:              65,
		Frequency:        6300,
		SAIs:             []uint16{1, 0xABCD},
		GPMS:             2,
		ReportSuspension: new(false),
		ROHC:             &usage.ROHC{MaxCID: 16383},
	}
	roaming := bearer
	roaming.Alternatives = list(two, check.Must(tmgimap.Parse("ABCDEF-310-410")))
	manyAreas := &usage.Bearer{TMGI: one, SAIs: slices.Repeat([]uint16{7}, 256)}
	defaultROHC := &usage.Bearer{TMGI: one, SAIs: []uint16{1}, ROHC: &usage.ROHC{}}
	cancelledSession := &usage.Session{TMGI: one, AcknowledgeEnd: true}
	broadcast := &usage.Session{TMGI: one, GPMS: 2, Areas: []string{"0001"}, FSAs: []uint32{1, 0xFEDCBA}}
	return map[string]usage.Info{
		"announcement":         announce(usage.MBMS, &bearer, nil),
		"announcement in B":    announce(usage.DialectB, &bearer, nil),
		"one area in B":        announce(usage.DialectB, &usage.Bearer{TMGI: one, SAIs: []uint16{0}}, nil),
		"256 areas in B":       announce(usage.DialectB, manyAreas, nil),
		"ROHC with no max-cid": announce(usage.MBMS, defaultROHC, nil),
		"cancellation":         announce(usage.MBMS, &usage.Bearer{TMGI: one}, nil),
		"cancellation of both": announce(usage.MBS, &usage.Bearer{TMGI: one}, cancelledSession),
		"broadcast session":    announce(usage.MBS, nil, broadcast),
		"session beside a bearer": announce(usage.MBS, &roaming, &usage.Session{
			TMGI:           two,
			Multicast:      true,
			Group:          "17",
			Frequency:      1 << 40,
			GPMS:           2,
			Areas:          []string{"00F110ABCDEF", "0A"},
			ReportJoin:     true,
			AcknowledgeEnd: true,
			PLMNs:          []usage.PLMN{{ID: "001001", Trigger: `a"<`}},
			DNN:            "mc",
			Slice:          "1-000001",
			Hosts:          []string{"mc.example"},
			Addresses:      []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")},
		}),
	}
}

// reportSamples has the key downloads too.
func reportSamples() map[string]usage.Info {
	all := map[string]usage.Info{
		"reception quality": {
			Listening: []usage.Listening{
				{Listening: true, GeneralPurpose: true, TMGIs: list(one), Quality: new(uint8(0))},
			},
		},
		"listening to unicast": {
			Form:      usage.MBS,
			Listening: []usage.Listening{{GeneralPurpose: true, Unicast: true, TMGIs: list(one)}},
		},
		"join":  {Form: usage.MBS, Joins: []usage.Join{{Joined: true, TMGI: one, Session: "sip:call@mc.example"}}},
		"leave": {Form: usage.MBS, Joins: []usage.Join{{TMGI: one}}},
		"markup in an identity": {
			Listening: []usage.Listening{
				{Sessions: []string{`sip:a&b'</session-id><TMGI>"@mc.example`}, TMGIs: list(one)},
			},
		},
	}
	for name, form := range map[string]usage.Form{"MBMS ": usage.MBMS, "MBS ": usage.MBS} {
		inBothForms := map[string]usage.Info{
			"listening": {
				Listening: []usage.Listening{{Listening: true, GeneralPurpose: true, TMGIs: list(one, two)}},
			},
			"not listening": {
				Listening: []usage.Listening{
					{GeneralPurpose: true, Sessions: []string{"sip:call@mc.example;gr=1"}, TMGIs: list(one)},
				},
			},
			"suspending": {
				Suspensions: []usage.Suspension{{Suspending: true, TMGIs: list(one), Others: list(two)}},
			},
			"not suspending": {Suspensions: []usage.Suspension{{TMGIs: list(one)}}},
			"default key":    {KeyDownload: &usage.KeyDownload{}},
			"explicit key": {
				KeyDownload: &usage.KeyDownload{Explicit: true, Groups: []string{"sip:fire@mc.example"}},
			},
		}
		for about, info := range inBothForms {
			info.Form = form
			all[name+about] = info
		}
	}
	return all
}

// schemaErrors writes a body, and returns its errors under the schema of a form.
func schemaErrors(t *testing.T, form usage.Form, info usage.Info) string {
	t.Helper()
	schemas := map[usage.Form]mcxtest.Schema{
		usage.MBMS:     mcxtest.MBMSSchema,
		usage.DialectB: mcxtest.DialectBSchema,
		usage.MBS:      mcxtest.MBSSchema,
	}
	document := check.Must(info.Marshal())
	return mcxtest.Lint(t, schemas[form], document)
}

func TestWhatIsWrittenPassesItsSchema(t *testing.T) {
	for name, info := range samples() {
		check.Equal(t, name, schemaErrors(t, info.Form, info), "")
		// Reports are the same in dialect B.
		if info.Form == usage.MBMS && (info.Announcements == nil || name == "cancellation") {
			info.Form = usage.DialectB
			check.Equal(t, name, schemaErrors(t, info.Form, info), "")
		}
	}

	published := samples()["announcement"]
	check.Contains(t, schemaErrors(t, usage.DialectB, published), "fails to validate")
	packed := samples()["one area in B"]
	check.Contains(t, schemaErrors(t, usage.MBMS, packed), "mbms-service-areas': Character content")
}

func TestEverySpellingReadsTheSame(t *testing.T) {
	for name, info := range samples() {
		spellings := mcxtest.Spellings(check.Must(info.Marshal()))
		spellings["nothing changed"] = check.Must(info.Marshal())
		for how, document := range spellings {
			got, err := usage.Parse(info.Form.MediaType(), document, tmgimap.PLMN{})
			if err != nil {
				t.Fatalf("%s with %s: %v", name, how, err)
			}
			check.Equal(t, name+" with "+how, *got, info)
		}
	}
}

// TS 24.379 14B.2.2.2, 14B.2.3 and F.2A.3.
func TestTheNamesOfTheProse(t *testing.T) {
	prose := strings.NewReplacer(
		"mbs-session-info>", "mbs-session-infoType>",
		"eMBMS-bearer-info>", "eMBMS-bearer-infoType>",
		"deleted-mbs-session-id>", "de-announcement-mbs-session-id>",
		"mcptt-mbs-rohc", "mcptt-mbms-rohc",
		"<anyExt>", "", "</anyExt>", "",
	)
	for name, info := range samples() {
		document := prose.Replace(string(check.Must(info.Marshal())))
		got := check.Must(usage.Parse(info.Form.MediaType(), []byte(document), tmgimap.PLMN{}))
		check.Equal(t, name, *got, info)
	}
}

func withoutSpace(document []byte) string { return strings.Join(strings.Fields(string(document)), "") }

func TestTheReferenceExamples(t *testing.T) {
	examples := map[string]usage.Info{
		"mbms-announce": announce(usage.MBMS,
			&usage.Bearer{TMGI: one, QCI: 65, SAIs: []uint16{1, 2}, GPMS: 2, ReportSuspension: new(true)}, nil),
		"mbms-flat-announce": announce(usage.DialectB,
			&usage.Bearer{TMGI: one, QCI: 65, SAIs: []uint16{1, 2}, GPMS: 2}, nil),
		"mbms-cancel":     samples()["cancellation"],
		"mbms-listening":  {Listening: []usage.Listening{{Listening: true, GeneralPurpose: true, TMGIs: list(one)}}},
		"mbms-suspending": samples()["MBMS suspending"],
		"mbs-announce": announce(usage.MBS, nil,
			&usage.Session{TMGI: one, GPMS: 2, Areas: []string{"0001"}, FSAs: []uint32{1}}),
		"mbs-join": {Form: usage.MBS, Joins: []usage.Join{{Joined: true, TMGI: one}}},
		"mbs-listening": {
			Form:      usage.MBS,
			Listening: []usage.Listening{{Listening: true, Unicast: true, GeneralPurpose: true, TMGIs: list(one)}},
		},
	}
	for file, want := range examples {
		example := need.Shared(t, "reference/xsd/examples/"+file+".xml")
		read := check.Must(usage.Parse(want.Form.MediaType(), example, tmgimap.PLMN{}))
		check.Equal(t, file, *read, want)

		written := check.Must(want.Marshal())
		check.Equal(t, file, withoutSpace(written), withoutSpace(example))
	}
}

func FuzzParse(f *testing.F) {
	for _, info := range samples() {
		f.Add(uint8(info.Form), check.Must(info.Marshal()))
	}
	f.Fuzz(func(t *testing.T, form uint8, document []byte) {
		info, err := usage.Parse(usage.Form(form).MediaType(), document, mcxtest.Home())
		if err != nil {
			return
		}
		// What is read may be more than a form can say, but what is written must be read, and written alike.
		if written, err := info.Marshal(); err == nil {
			again, err := usage.Parse(info.Form.MediaType(), written, tmgimap.PLMN{})
			check.OK(t, err)
			again.Form = info.Form
			check.Equal(t, "written again", string(check.Must(again.Marshal())), string(written))
		}
	})
}
