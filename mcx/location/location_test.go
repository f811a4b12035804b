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
	return `<?xml version="1.0" encoding="UTF-8"?><location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">` +
		content + "</location-info>"
}

func element(name string, children ...string) string {
	return "<" + name + ">" + strings.Join(children, "") + "</" + name + ">"
}

func point(name string, longitude, latitude int) string {
	return element(name,
		fmt.Sprintf(`<longitude type="Normal"><threebytes>%d</threebytes></longitude>`, longitude),
		fmt.Sprintf(`<latitude type="Normal"><threebytes>%d</threebytes></latitude>`, latitude),
	)
}

// triggerList collects triggers as values, while its methods return them as XML.
type triggerList []location.Trigger

func (l *triggerList) add(kind location.Kind, t location.Trigger, name, content string) string {
	t.ID = fmt.Sprint("t", len(*l))
	t.Kind = kind
	*l = append(*l, t)
	if content == "" {
		return fmt.Sprintf(`<%s TriggerId="%s"/>`, name, t.ID)
	}
	return fmt.Sprintf(`<%s TriggerId="%s">%s</%[1]s>`, name, t.ID, content)
}

func (l *triggerList) addWithoutValue(kind location.Kind, name string) string {
	return l.add(kind, location.Trigger{}, name, "")
}

func (l *triggerList) addFamily(what string, t location.Trigger, content string, kinds ...location.Kind) string {
	return element(what+"Change",
		l.addWithoutValue(kinds[0], "Any"+what+"Change"),
		l.add(kinds[1], t, "EnterSpecific"+what, content),
		l.add(kinds[2], t, "ExitSpecific"+what, content),
	)
}

// addMBSFNAreas has the trigger for any change in anyExt, since the schema lacks it.
func (l *triggerList) addMBSFNAreas() string {
	anyChange := l.addWithoutValue(location.AnyMBSFNArea, "AnyMbsfnAreaChange")
	return element("MbsfnAreaChange",
		l.add(location.EnterMBSFNArea, location.Trigger{}, "EnterSpecificMbsfnArea", "0"),
		l.add(location.ExitMBSFNArea, location.Trigger{}, "ExitSpecificMbsfnArea", "0"),
		element("anyExt", anyChange),
	)
}

// everyTrigger returns a trigger of each kind, as XML and as values.
func everyTrigger() (string, []location.Trigger) {
	polygon := &location.Area{Polygon: []location.Point{{}, {Latitude: 45}, {Longitude: 90}}}
	polygonXML := element("PolygonArea",
		point("Corner", 0, 0), point("Corner", 0, 0x400000), point("Corner", 0x400000, 0))
	arc := &location.Area{Arc: &location.Arc{Radius: 1000, Offset: 90, Included: 360}}
	arcXML := element("EllipsoidArcArea",
		point("Center", 0, 0), "<Radius>1000</Radius><OffsetAngle>45</OffsetAngle><IncludedAngle>179</IncludedAngle>")

	var l triggerList
	criteria := element("TriggeringCriteria",
		l.addFamily("Cell", location.Trigger{Place: cell}, cell,
			location.AnyCell, location.EnterCell, location.ExitCell),
		l.addFamily("TrackingArea", location.Trigger{Place: area}, area,
			location.AnyTrackingArea, location.EnterTrackingArea, location.ExitTrackingArea),
		l.addFamily("Plmn", location.Trigger{Place: "001001"}, "001001",
			location.AnyPLMN, location.EnterPLMN, location.ExitPLMN),
		l.addFamily("MbmsSa", location.Trigger{Number: 65535}, "65535",
			location.AnySAI, location.EnterSAI, location.ExitSAI),
		l.addMBSFNAreas(),
		l.add(location.Periodic, location.Trigger{Number: 60}, "PeriodicReport", "60"),
		l.add(location.Distance, location.Trigger{Number: 500}, "TravelledDistance", "500"),
		element("McpttSignallingEvent",
			l.addWithoutValue(location.LogOn, "InitialLogOn"),
			l.addWithoutValue(location.GroupCall, "GroupCallNonEmergency"),
			l.addWithoutValue(location.PrivateCall, "PrivateCallNonEmergency"),
			l.addWithoutValue(location.Configured, "LocationConfigurationReceived"),
		),
		element("GeographicalAreaChange",
			l.addWithoutValue(location.AnyArea, "AnyAreaChange"),
			l.add(location.EnterArea, location.Trigger{Area: polygon},
				"EnterSpecificAreaType", element("GeographicalArea", polygonXML)),
			l.add(location.ExitArea, location.Trigger{Area: arc},
				"ExitSpecificAreaType", element("GeographicalArea", arcXML)),
		),
		element("anyExt", element("RatTypeChange", l.addWithoutValue(location.AnyRAT, "AnyRatTypeChange"))),
	)
	return criteria, l
}

func fullConfiguration() (string, *location.Configuration) {
	criteria, triggers := everyTrigger()
	document := `<Configuration ConfigScope="Full">` +
		element("NonEmergencyLocationInformation",
			`<ServingEcgi/><NeighbouringEcgi/><MbmsSaId/><MbsfnArea/><GeographicalCoordinate/>`,
			`<minimumIntervalLength>10</minimumIntervalLength>`) +
		element("EmergencyLocationInformation", `<minimumIntervalLength>1</minimumIntervalLength>`) +
		criteria +
		element("anyExt", element("EmergencyTriggeringCriteria",
			`<PeriodicReport TriggerId="e">5</PeriodicReport><GeographicalAreaChange/>`)) +
		`</Configuration>`
	return document, &location.Configuration{
		NonEmergency: &location.Content{
			Cell:        true,
			Neighbours:  true,
			SAI:         true,
			MBSFNArea:   true,
			Point:       true,
			MinInterval: 10 * time.Second,
		},
		Emergency:         &location.Content{MinInterval: time.Second},
		EmergencyTriggers: []location.Trigger{{ID: "e", Kind: location.Periodic, Number: 5}},
		Triggers:          triggers,
	}
}

func fullReport() (string, *location.Report) {
	document := `<Report ReportID="7" ReportType="Emergency"><TriggerId>t1</TriggerId><TriggerId>t2</TriggerId>` +
		element("CurrentLocation",
			`<CurrentServingEcgi type="Normal"><Ecgi>`+cell+`</Ecgi></CurrentServingEcgi>`,
			`<NeighbouringEcgi type="Normal"><Ecgi>`+cell+`</Ecgi></NeighbouringEcgi>`,
			`<MbmsSaId type="Normal"><SaId TriggerId="">258</SaId></MbmsSaId>`,
			`<MbsfnArea type="Normal"><MbsfnAreaId TriggerId="">0</MbsfnAreaId></MbsfnArea>`,
			point("CurrentCoordinate", 0xC00000, 0xC00000),
			`<anyExt><InterRatType>5G-MBS-to-LTE-MBMS</InterRatType></anyExt>`) +
		`</Report>`
	return document, &location.Report{
		ID:        "7",
		Emergency: true,
		Triggers:  []string{"t1", "t2"},
		Position: location.Position{
			Cell:       cell,
			Neighbours: []string{cell},
			SAI:        new(uint16(258)),
			MBSFNArea:  new(uint8(0)),
			Point:      &location.Point{Latitude: -45, Longitude: -90},
		},
		RATChange: location.ToLTEBroadcast,
	}
}

// samples are written out by hand from annex F.3, with every trigger.
func samples() map[string]location.Info {
	const (
		emptyUpdate = `<Configuration ConfigScope="Update">` +
			`<TriggeringCriteria><GeographicalAreaChange/></TriggeringCriteria><anyExt>` +
			`<EmergencyTriggeringCriteria><GeographicalAreaChange/></EmergencyTriggeringCriteria>` +
			`</anyExt></Configuration>`
		request     = `<Request RequestId="a&#34;&lt;"/>`
		emptyReport = `<Report ReportType="NonEmergency"><CurrentLocation/></Report>`
	)
	configurationXML, configuration := fullConfiguration()
	reportXML, report := fullReport()
	return map[string]location.Info{
		wrap(configurationXML): {Configuration: configuration},
		wrap(emptyUpdate):      {Configuration: &location.Configuration{Update: true}},
		wrap(request):          {Request: &location.Request{ID: `a"<`}},
		wrap(emptyReport):      {Report: &location.Report{}},
		wrap(reportXML):        {Report: report},
	}
}

func TestWhatIsWrittenPassesTheSchema(t *testing.T) {
	for _, info := range samples() {
		check.Equal(t, "xmllint", mcxtest.Lint(t, mcxtest.LocationSchema, check.Must(info.Marshal())), "")
	}
}

func TestValuesBesideTheirXML(t *testing.T) {
	otherNames := strings.NewReplacer(
		"ReportID", "ReportId",
		"EnterSpecificAreaType", "EnterSpecificArea",
		"threebytes", "three-bytes",
		"<anyExt>", "", "</anyExt>", "",
		"<GeographicalAreaChange/>", "",
		"ExitSpecificAreaType", "ExitSpecificArea",
	)
	bareValues := strings.NewReplacer(
		"<Ecgi>", "", "</Ecgi>", "",
		`<SaId TriggerId="">`, "", "</SaId>", "",
		"<threebytes>", "", "</threebytes>", "",
	)
	for document, info := range samples() {
		written := check.Must(info.Marshal())
		check.Equal(t, "written", strings.Replace(string(written), "\r\n", "", 1), document)

		spellings := mcxtest.Spellings(written)
		spellings["other names"] = []byte(otherNames.Replace(document))
		spellings["bare values"] = []byte(bareValues.Replace(document))
		for how, spelling := range spellings {
			got, err := location.Parse(spelling)
			check.OK(t, err)
			check.Equal(t, how, *got, info)
		}
	}
}

func TestPointsAreKeptToThreeMetres(t *testing.T) {
	points := []location.Point{
		{Latitude: 90, Longitude: 179.99999},
		{Latitude: -90, Longitude: -180},
		{Latitude: 48.8584, Longitude: 2.2945},
		{Latitude: -1e-9, Longitude: -1e-9},
	}
	for _, p := range points {
		info := location.Info{Report: &location.Report{Position: location.Position{Point: &p}}}
		written := check.Must(info.Marshal())
		got := check.Must(location.Parse(written)).Report.Point
		if math.Abs(got.Latitude-p.Latitude) > 1.1e-5 || math.Abs(got.Longitude-p.Longitude) > 2.2e-5 {
			t.Errorf("%v became %v", p, *got)
		}
	}
}

func TestBadBodiesAreNamed(t *testing.T) {
	criteria := func(content string) string { return element("Configuration", element("TriggeringCriteria", content)) }
	const periodic = `<PeriodicReport TriggerId="a">1</PeriodicReport>`
	polygon := element("PolygonArea", point("Corner", 0, 0))
	oneCorner := `<GeographicalArea TriggerId="a">` + polygon + `</GeographicalArea>`
	offTheGlobe := element("GeographicalArea", element("PolygonArea", point("Corner", 1<<24, 0)))

	unreadable := []struct{ want, content string }{
		{"exactly one", ""},
		{"exactly one", `<Request RequestId="1"/><Report><CurrentLocation/></Report>`},
		{"needs an ID", "<Request/>"},
		{"lacks <CurrentLocation>", "<Report/>"},
		{"lacks <TriggeringCriteria>", "<Configuration/>"},
		{"used twice", criteria(periodic + periodic)},
		{"empty", criteria("<CellChange><AnyCellChange/></CellChange>")},
		{"from 1 to", criteria(`<PeriodicReport TriggerId="a">0</PeriodicReport>`)},
		{"28 binary", criteria(`<CellChange><ExitSpecificCell TriggerId="a">0010012</ExitSpecificCell></CellChange>`)},
		{"3 to 15 corners", criteria(element("GeographicalAreaChange", element("EnterSpecificArea", oneCorner)))},
		{
			"lacks <minimumIntervalLength>",
			"<Configuration><EmergencyLocationInformation/><TriggeringCriteria/></Configuration>",
		},
		{"to 16777215", criteria(element("GeographicalAreaChange", element("EnterSpecificArea", offTheGlobe)))},
	}
	for _, c := range unreadable {
		_, err := location.Parse([]byte(wrap(c.content)))
		check.Contains(t, fmt.Sprint(err), c.want)
	}

	unwritable := map[string]location.Info{
		"not on the globe": {
			Report: &location.Report{Position: location.Position{Point: &location.Point{Latitude: math.NaN()}}},
		},
		`"3G" is none of`: {Report: &location.Report{RATChange: "3G"}},
		"unknown kind": {
			Configuration: &location.Configuration{Triggers: []location.Trigger{{ID: "a", Kind: "b"}}},
		},
		"count of seconds": {
			Configuration: &location.Configuration{Emergency: &location.Content{MinInterval: time.Millisecond}},
		},
	}
	for want, info := range unwritable {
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
			written := check.Must(info.Marshal())
			again := check.Must(location.Parse(written))
			check.Equal(t, "written again", string(check.Must(again.Marshal())), string(written))
		}
	})
}
