package location_test

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/test/check"
)

const (
	cell = "0010010000000000000000000100000001"
	area = "0010010000000000000111"
)

func wrap(content string) string {
	return `<?xml version="1.0" encoding="UTF-8"?><location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">` + content + "</location-info>"
}

func point(name string, longitude, latitude int) string {
	return fmt.Sprintf(`<%s><longitude type="Normal"><threebytes>%d</threebytes></longitude><latitude type="Normal"><threebytes>%d</threebytes></latitude></%[1]s>`, name, longitude, latitude)
}

// samples are written out by hand from annex F.3, with every trigger.
func samples() map[string]location.Info {
	var triggers []location.Trigger
	trigger := func(kind location.Kind, t location.Trigger, name, content string) string {
		t.ID = fmt.Sprint("t", len(triggers))
		t.Kind = kind
		triggers = append(triggers, t)
		if content == "" {
			return fmt.Sprintf(`<%s TriggerId="%s"/>`, name, t.ID)
		}
		return fmt.Sprintf(`<%s TriggerId="%s">%s</%[1]s>`, name, t.ID, content)
	}
	var bare location.Trigger
	family := func(what string, kinds [3]location.Kind, t location.Trigger, content string) string {
		return "<" + what + "Change>" + trigger(kinds[0], bare, "Any"+what+"Change", "") +
			trigger(kinds[1], t, "EnterSpecific"+what, content) + trigger(kinds[2], t, "ExitSpecific"+what, content) + "</" + what + "Change>"
	}
	criteria := family("Cell", [3]location.Kind{location.AnyCell, location.EnterCell, location.ExitCell}, location.Trigger{Place: cell}, cell) +
		family("TrackingArea", [3]location.Kind{location.AnyTrackingArea, location.EnterTrackingArea, location.ExitTrackingArea}, location.Trigger{Place: area}, area) +
		family("Plmn", [3]location.Kind{location.AnyPLMN, location.EnterPLMN, location.ExitPLMN}, location.Trigger{Place: "001001"}, "001001") +
		family("MbmsSa", [3]location.Kind{location.AnySAI, location.EnterSAI, location.ExitSAI}, location.Trigger{Number: 65535}, "65535") +
		family("MbsfnArea", [3]location.Kind{location.AnyMBSFNArea, location.EnterMBSFNArea, location.ExitMBSFNArea}, bare, "0") +
		trigger(location.Periodic, location.Trigger{Number: 60}, "PeriodicReport", "60") + trigger(location.Distance, location.Trigger{Number: 500}, "TravelledDistance", "500") +
		"<McpttSignallingEvent>" + trigger(location.LogOn, bare, "InitialLogOn", "") + trigger(location.GroupCall, bare, "GroupCallNonEmergency", "") +
		trigger(location.PrivateCall, bare, "PrivateCallNonEmergency", "") + trigger(location.Configured, bare, "LocationConfigurationReceived", "") + "</McpttSignallingEvent>" +
		"<GeographicalAreaChange>" + trigger(location.AnyArea, bare, "AnyAreaChange", "") +
		trigger(location.EnterArea, location.Trigger{Area: &location.Area{Polygon: []location.Point{{}, {Latitude: 45}, {Longitude: 90}}}}, "EnterSpecificArea",
			"<GeographicalArea><PolygonArea>"+point("Corner", 0, 0)+point("Corner", 0, 0x400000)+point("Corner", 0x400000, 0)+"</PolygonArea></GeographicalArea>") +
		trigger(location.ExitArea, location.Trigger{Area: &location.Area{Arc: &location.Arc{Radius: 1000, Offset: 90, Included: 360}}}, "ExitSpecificAreaType",
			"<GeographicalArea><EllipsoidArcArea>"+point("Center", 0, 0)+"<Radius>1000</Radius><OffsetAngle>45</OffsetAngle><IncludedAngle>179</IncludedAngle></EllipsoidArcArea></GeographicalArea>") +
		"</GeographicalAreaChange>"
	return map[string]location.Info{
		wrap(`<Configuration ConfigScope="Full"><NonEmergencyLocationInformation><ServingEcgi/><NeighbouringEcgi/><MbmsSaId/><MbsfnArea/><GeographicalCoordinate/>` +
			`<minimumIntervalLength>10</minimumIntervalLength></NonEmergencyLocationInformation>` +
			`<EmergencyLocationInformation><minimumIntervalLength>0</minimumIntervalLength></EmergencyLocationInformation><TriggeringCriteria>` + criteria + `</TriggeringCriteria></Configuration>`): {
			Configuration: &location.Configuration{
				NonEmergency: &location.Content{Cell: true, Neighbours: true, SAI: true, MBSFNArea: true, Point: true, MinInterval: 10 * time.Second},
				Emergency:    &location.Content{}, Triggers: triggers,
			},
		},
		wrap(`<Configuration ConfigScope="Update"><TriggeringCriteria/></Configuration>`): {Configuration: &location.Configuration{Update: true}},
		wrap(`<Request RequestId="a&#34;&lt;"/>`):                                         {Request: &location.Request{ID: `a"<`}},
		wrap(`<Report ReportType="NonEmergency"><CurrentLocation/></Report>`):             {Report: &location.Report{}},
		wrap(`<Report ReportID="7" ReportType="Emergency"><TriggerId>t1</TriggerId><TriggerId>t2</TriggerId><CurrentLocation>` +
			`<CurrentServingEcgi type="Normal"><Ecgi>` + cell + `</Ecgi></CurrentServingEcgi><NeighbouringEcgi type="Normal"><Ecgi>` + cell + `</Ecgi></NeighbouringEcgi>` +
			`<MbmsSaId type="Normal"><SaId>258</SaId></MbmsSaId><MbsfnArea type="Normal"><MbsfnAreaId>0</MbsfnAreaId></MbsfnArea>` +
			point("CurrentCoordinate", 0xC00000, 0xC00000) + `</CurrentLocation></Report>`): {
			Report: &location.Report{ID: "7", Emergency: true, Triggers: []string{"t1", "t2"}, Position: location.Position{
				Cell: cell, Neighbours: []string{cell}, SAI: new(uint16(258)), MBSFNArea: new(uint8(0)), Point: &location.Point{Latitude: -45, Longitude: -90},
			}},
		},
	}
}

func TestValuesBesideTheirXML(t *testing.T) {
	for document, info := range samples() {
		written := check.Must(info.Marshal())
		check.Equal(t, "written", strings.Replace(string(written), "\r\n", "", 1), document)
		check.Equal(t, "xmllint", mcxtest.Lint(t, "", written), "")
		spellings := mcxtest.Spellings(written)
		spellings["other names"] = []byte(strings.NewReplacer("ReportID", "ReportId", "EnterSpecificArea", "EnterSpecificAreaType", "ExitSpecificAreaType", "ExitSpecificArea").Replace(document))
		spellings["bare values"] = []byte(strings.NewReplacer("<Ecgi>", "", "</Ecgi>", "", "<SaId>", "", "</SaId>", "", "<threebytes>", "", "</threebytes>", "").Replace(document))
		for how, spelling := range spellings {
			got, err := location.Parse(spelling)
			check.OK(t, err)
			check.Equal(t, how, *got, info)
		}
	}
}

func TestPointsAreKeptToThreeMetres(t *testing.T) {
	for _, p := range []location.Point{{Latitude: 90, Longitude: 179.99999}, {Latitude: -90, Longitude: -180}, {Latitude: 48.8584, Longitude: 2.2945}, {Latitude: -1e-9, Longitude: -1e-9}} {
		info := location.Info{Report: &location.Report{Position: location.Position{Point: &p}}}
		got := check.Must(location.Parse(check.Must(info.Marshal()))).Report.Point
		if math.Abs(got.Latitude-p.Latitude) > 1.1e-5 || math.Abs(got.Longitude-p.Longitude) > 2.2e-5 {
			t.Errorf("%v became %v", p, *got)
		}
	}
}

func TestBadBodiesAreNamed(t *testing.T) {
	criteria := func(content string) string {
		return "<Configuration><TriggeringCriteria>" + content + "</TriggeringCriteria></Configuration>"
	}
	const periodic = `<PeriodicReport TriggerId="a">1</PeriodicReport>`
	for content, want := range map[string]string{
		"": "exactly one",
		`<Request RequestId="1"/><Report><CurrentLocation/></Report>`: "exactly one",
		"<Request/>":                  "needs an ID",
		"<Report/>":                   "lacks <CurrentLocation>",
		"<Configuration/>":            "lacks <TriggeringCriteria>",
		criteria(periodic + periodic): "used twice",
		criteria("<CellChange><AnyCellChange/></CellChange>"):                                           "empty",
		criteria(`<PeriodicReport TriggerId="a">0</PeriodicReport>`):                                    "from 1 to",
		criteria(`<CellChange><ExitSpecificCell TriggerId="a">0010012</ExitSpecificCell></CellChange>`): "28 binary",
		criteria(`<GeographicalAreaChange><EnterSpecificArea><GeographicalArea TriggerId="a"><PolygonArea>` + point("Corner", 0, 0) + `</PolygonArea></GeographicalArea></EnterSpecificArea></GeographicalAreaChange>`): "3 to 15 corners",
		"<Configuration><EmergencyLocationInformation/><TriggeringCriteria/></Configuration>":                                                                                                                           "lacks <minimumIntervalLength>",
		`<Report><CurrentLocation><MbmsSaId type="Encrypted"/></CurrentLocation></Report>`:                                                                                                                              "is encrypted",
		"<Report><CurrentLocation>" + point("CurrentCoordinate", 1<<24, 0) + "</CurrentLocation></Report>":                                                                                                              "to 16777215",
	} {
		_, err := location.Parse([]byte(wrap(content)))
		check.Contains(t, fmt.Sprint(err), want)
	}
	for want, info := range map[string]location.Info{
		"not on the globe": {Report: &location.Report{Position: location.Position{Point: &location.Point{Latitude: math.NaN()}}}},
		"unknown kind":     {Configuration: &location.Configuration{Triggers: []location.Trigger{{ID: "a", Kind: "b"}}}},
		"count of seconds": {Configuration: &location.Configuration{Emergency: &location.Content{MinInterval: time.Millisecond}}},
	} {
		_, err := info.Marshal()
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzParse(f *testing.F) {
	for document := range samples() {
		f.Add([]byte(document))
	}
	f.Fuzz(func(t *testing.T, document []byte) {
		info, err := location.Parse(document)
		if err == nil && len(document) < 8<<10 {
			check.Equal(t, "read again", check.Must(location.Parse(check.Must(info.Marshal()))), info)
		}
	})
}
