package usage_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const tmgi = "<TMGI>00000100F110</TMGI>"

func wrap(content string) string {
	return `<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0">` +
		content + "<version>1</version></mcptt-mbms-usage-info>"
}

func element(name string, children ...string) string {
	return "<" + name + ">" + strings.Join(children, "") + "</" + name + ">"
}

func areas(content string) string {
	return wrap(element("announcement", tmgi, element("mbms-service-areas", content)))
}

func status(word, rest string) string {
	return element("mbms-listening-status", element("mbms-listening-status", word), rest, tmgi)
}

func suspending(rest ...string) string {
	return element("mbms-suspension-status", element("mbms-suspension-status", "suspending"), strings.Join(rest, ""))
}

// readsAs checks the value of an MBMS body.
func readsAs(t *testing.T, document string, want usage.Info) {
	t.Helper()
	got, err := usage.Parse(usage.TypeMBMS, []byte(document), mcxtest.Home())
	check.OK(t, err)
	check.Equal(t, document, *got, want)
}

func TestDialectA(t *testing.T) {
	readsAs(t, areas("0"), announce(usage.DialectB, &usage.Bearer{TMGI: one}, nil))
	readsAs(t, areas("00010002"), announce(usage.DialectB, &usage.Bearer{TMGI: one, SAIs: []uint16{1, 2}}, nil))

	announcement := element("announcement", tmgi,
		"<MBSFN-area-id>200</MBSFN-area-id><Frequency>9</Frequency><mbms-service-areas>000001</mbms-service-areas>")
	bearer := &usage.Bearer{TMGI: one, MBSFNArea: new(uint8(200)), Frequency: 9, SAIs: []uint16{1}, GPMS: 3}
	readsAs(t, element("mbms-usage-info", announcement, "<GPMS>3</GPMS>"), announce(usage.DialectB, bearer, nil))

	readsAs(t, wrap(status("not-listening", "<general-purpose>2</general-purpose>")), usage.Info{
		Listening: []usage.Listening{{GeneralPurpose: true, TMGIs: list(one)}},
	})
}

func TestWhatTheProceduresAllowAndTheSchemaDoesNot(t *testing.T) {
	cancellation := element("announcement", "<TMGI>000002</TMGI>")
	announcement := element("announcement", tmgi, "<mbms-service-areas>000005</mbms-service-areas>")
	readsAs(t, wrap(cancellation+announcement+"<GPMS>2</GPMS>"), usage.Info{
		Form: usage.DialectB,
		Announcements: []usage.Announcement{
			{Bearer: &usage.Bearer{TMGI: two}},
			{Bearer: &usage.Bearer{TMGI: one, SAIs: []uint16{5}, GPMS: 2}},
		},
	})

	const sessions = "<session-identity>sip:a</session-identity><session-identifier>sip:b</session-identifier>"
	listening := status("listening", sessions+"<general-purpose>false</general-purpose>")
	notListening := status("not-listening", "<general-purpose>0</general-purpose>")
	readsAs(t, wrap(listening+notListening), usage.Info{
		Listening: []usage.Listening{
			{Listening: true, Sessions: []string{"sip:a", "sip:b"}, TMGIs: list(one)},
			{GeneralPurpose: true, TMGIs: list(one)},
		},
	})

	readsAs(t, wrap(status("not-listening", "<general-purpose>true</general-purpose>")), usage.Info{
		Listening: []usage.Listening{{GeneralPurpose: true, TMGIs: list(one)}},
	})

	twoBearers := suspending(
		"<number-of-reported-bearers>0A</number-of-reported-bearers>",
		"<suspended-TMGI>000001</suspended-TMGI><suspended-TMGI>000002</suspended-TMGI>",
	)
	readsAs(t, wrap(twoBearers), usage.Info{Suspensions: []usage.Suspension{{Suspending: true, TMGIs: list(one, two)}}})
}

func TestBadBodiesAreNamed(t *testing.T) {
	nested := func(depth int) string { return wrap(strings.Repeat("<a>", depth-1) + strings.Repeat("</a>", depth-1)) }
	padded := func(size int) string { return wrap(strings.Repeat(" ", size-len(wrap("")))) }
	for _, atTheLimit := range []string{nested(32), padded(64 << 10)} {
		_, err := usage.Parse(usage.TypeMBMS, []byte(atTheLimit), tmgimap.PLMN{})
		check.OK(t, err)
	}

	badBodies := map[string]string{
		"":                                    "empty",
		nested(33):                            "more than 32 deep",
		padded(64<<10 + 1):                    "the limit is 65536",
		wrap("")[:80]:                         "unexpected EOF",
		wrap("") + wrap(""):                   "second root",
		`<!DOCTYPE a [<!ENTITY b "c">]><a/>`:  "document type",
		wrap("&b;"):                           "entity",
		"<other/>":                            `the root is "other"`,
		`<mcptt-mbms-usage-info xmlns="u"/>`:  `in "u"`,
		`<?xml version="1.0" encoding="x"?>a`: "want UTF-8 or UTF-16",
		wrap("<announcement/>"):               "<announcement> lacks <TMGI>",
		wrap("<announcement><TMGI>000001</TMGI></announcement>"):         "no home PLMN",
		wrap("<announcement><TMGI>xyz</TMGI></announcement>"):            `<TMGI> holds "xyz"`,
		wrap("<announcement>" + tmgi + "<QCI>256</QCI></announcement>"):  "from 0 to 255",
		wrap(strings.Repeat("<announcement>"+tmgi+"</announcement>", 2)): "announced twice",
		areas("020001"): "as many areas as its first octet says",
		areas(""):       "octets in hex",
		areas("<mbms-service-area-id>01</mbms-service-area-id>"):              "2 to 2 octets",
		wrap(status("perhaps", "<general-purpose>true</general-purpose>")):    "listening or not-listening",
		wrap(status("listening", "")):                                         "lacks both",
		wrap(status("listening", "<general-purpose>maybe</general-purpose>")): "true or false",
		wrap(suspending()): "needs a TMGI",
	}
	for document, want := range badBodies {
		_, err := usage.Parse(usage.TypeMBMS, []byte(document), tmgimap.PLMN{})
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func TestWhatCannotBeWritten(t *testing.T) {
	served := func(tmgi tmgimap.TMGI, gpms uint8) usage.Announcement {
		return usage.Announcement{Bearer: &usage.Bearer{TMGI: tmgi, SAIs: []uint16{1}, GPMS: gpms}}
	}

	shortPLMN := []usage.PLMN{{ID: "00101", Trigger: "a"}}
	unwritable := map[string]usage.Info{
		"needs a TMGI":      announce(usage.MBMS, &usage.Bearer{}, nil),
		"is empty":          announce(usage.MBS, nil, nil),
		"only the MBS body": announce(usage.MBMS, nil, &usage.Session{TMGI: one}),
		"alternative TMGIs": announce(usage.MBMS, &usage.Bearer{TMGI: one, Alternatives: list(two)}, nil),
		"more than 256":     announce(usage.DialectB, &usage.Bearer{TMGI: one, SAIs: make([]uint16, 257)}, nil),
		"only a number":     announce(usage.MBS, nil, &usage.Session{TMGI: one, Group: "sip:fire@mc.example"}),
		"octets in hex":     announce(usage.MBS, nil, &usage.Session{TMGI: one, Areas: []string{"1"}}),
		"six digits":        announce(usage.MBS, nil, &usage.Session{TMGI: one, PLMNs: shortPLMN}),
		"one GPMS": {
			Form:          usage.DialectB,
			Announcements: []usage.Announcement{served(one, 2), served(two, 0)},
		},
		"needs a session":        {Listening: []usage.Listening{{TMGIs: list(one)}}},
		`cannot hold "sip:\x00"`: {Listening: []usage.Listening{{TMGIs: list(one), Sessions: []string{"sip:\x00"}}}},
		"lacks a group":          {KeyDownload: &usage.KeyDownload{Explicit: true}},
	}
	for want, info := range unwritable {
		_, err := info.Marshal()
		check.Contains(t, fmt.Sprint(err), want)
	}
}
