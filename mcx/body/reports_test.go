package body_test

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// listeningPart is a good listening status, with more elements inside it and beside it.
func listeningPart(inside, beside string) string {
	return part(usage.TypeMBMS, "<mcptt-mbms-usage-info><mbms-listening-status>"+
		"<mbms-listening-status>listening</mbms-listening-status><general-purpose>true</general-purpose>"+
		"<TMGI>00000100F110</TMGI>"+inside+"</mbms-listening-status>"+beside+"</mcptt-mbms-usage-info>")
}

// locationPart is a report whose first element has the content.
func locationPart(name, content string) string {
	return part(location.MediaType, fmt.Sprintf(`<location-info><Report ReportType="Emergency"><CurrentLocation>`+
		`<%s type="Normal">%s</%[1]s><MbmsSaId><SaId>7</SaId></MbmsSaId></CurrentLocation></Report></location-info>`,
		name, content))
}

func expectListening(t *testing.T, b *body.Body) {
	t.Helper()
	want := usage.Listening{Listening: true, GeneralPurpose: true, TMGIs: []tmgimap.TMGI{mcxtest.TMGI(1)}}
	check.Equal(t, "the listening status", b.Usage[0].Listening, []usage.Listening{want})
}

func TestABadValueOfALocationCostsOnlyItself(t *testing.T) {
	const cellWithShortPLMN = "001010000000000000000000100000001"
	ignored := map[string]string{
		`<Ecgi> holds "0"`:       locationPart("CurrentServingEcgi", "<Ecgi>0</Ecgi>"),
		`<Ecgi> holds "unknown"`: locationPart("CurrentServingEcgi", "<Ecgi>unknown</Ecgi>"),
		cellWithShortPLMN:        locationPart("CurrentServingEcgi", "<Ecgi>"+cellWithShortPLMN+"</Ecgi>"),
		`<Ecgi> holds ""`:        locationPart("NeighbouringEcgi", "<Ecgi/>"),
		`holds "-1"`:             locationPart("MbsfnArea", "<MbsfnAreaId>-1</MbsfnAreaId>"),
		"lacks <latitude>":       locationPart("CurrentCoordinate", "<longitude>1</longitude>"),
		"is encrypted":           locationPart("CurrentCoordinate", `<latitude type="Encrypted"/>`),
		`holds "3G"`:             locationPart("anyExt", "<InterRatType>3G</InterRatType>"),
	}
	for want, report := range ignored {
		b := check.Must(body.Parse(mixed, join(listeningPart("", ""), report), mcxtest.Home()))
		expectListening(t, b)
		check.Equal(t, want, *b.Location.Report,
			location.Report{Emergency: true, Position: location.Position{SAI: new(uint16(7))}})
		check.Contains(t, fmt.Sprint(b.Ignored), want)
	}
}

func TestABadOptionalPartDoesNotCostTheListeningStatus(t *testing.T) {
	good := listeningPart("", "")
	const badQuality = "<anyExt><mbms-reception-quality>99</mbms-reception-quality></anyExt>"
	noLocation := part(location.MediaType, "<location-info><Report/></location-info>")
	noBase64 := part(location.MediaType+"\r\nContent-Transfer-Encoding: base64", "?")
	ignored := map[string][]byte{
		"location-info:":                 join(part(location.MediaType, "<location-info><Report>"), good),
		"lacks <CurrentLocation>":        join(good, noLocation),
		"the document is empty":          join(good, noBase64),
		"sdp:":                           join(part(subchannel.MediaType, "none"), good),
		"from 0 to 5":                    join(listeningPart(badQuality, "")),
		"<session-id> is empty":          join(listeningPart("<session-id/>", "")),
		`<TMGI> holds "none"`:            join(listeningPart("<TMGI>none</TMGI>", "")),
		"lacks <mbms-suspension-status>": join(listeningPart("", "<mbms-suspension-status/>")),
	}
	for want, data := range ignored {
		b := check.Must(body.Parse(mixed, data, mcxtest.Home()))
		expectListening(t, b)
		check.Contains(t, fmt.Sprint(b.Ignored), want)
	}
}

func TestALocationReportCanDoWithoutItsUserPart(t *testing.T) {
	b := check.Must(body.Parse(mixed, join(locationPart("other", ""), part(typeInfo, "<")), mcxtest.Home()))

	check.Equal(t, "an emergency", b.Location.Report.Emergency, true)
	check.Contains(t, fmt.Sprint(b.Ignored), "mcptt-info:")
}
