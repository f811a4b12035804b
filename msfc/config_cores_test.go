package msfc

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/test/check"
)

const withCore = minimalFile + "areas: {sai: 1, tacs: 1}\ntargets: [{name: a, "

func TestMistakesAboutCores(t *testing.T) {
	const smf = `type: mb-smf, url: "http://192.0.2.3"`
	cases := []configCase{
		{`type: mb-smf}]`, `missing key "url"`},
		{`type: mb-smf, url: "192.0.2.3:7777"}]`, "is not a URL"},
		{`type: mb-smf, url: "http://a:b@c"}]`, "user name or password"},
		{`type: mb-smf, url: "http://c:99999"}]`, "port: "},
		{`type: mb-smf, url: "http://c/nmbsmf-tmgi/v1"}]`, "only the apiRoot"},
		{smf + `, tls: {}}]`, "starts with https"},
		{smf + `, oauth2: true}]`, "add nrf.url"},
		{smf + `, scp: "192.0.2.40"}]`, "is not a URL"},
		{`type: mb-smf, scp: "http://192.0.2.40"}]`, `missing key "url"`},
		{`type: mb-smf, url: "https://c", scp: "http://192.0.2.40", tls: {}}]`, "or such an scp"},
		{smf + `, message_priority: 32}]`, "31"},
		{smf + `, af_id: x}]`, `unknown key "af_id"`},
		{smf + `, session_id: ssm, service: broadcast}]`, `with session_id: ssm, "broadcast" is not one of: multicast`},
		{smf + `, session_id: ssm, direct: true}]`, "only MSF-U can map"},
		{smf + `, delivery: multicast}]`, `missing key "interface"`},
		{smf + `, interface: n6}]`, "needs delivery: multicast"},
		{smf + `, qos: [{qci: 1, 5qi: 1}, {qci: 1, 5qi: 2}]}]`, "1 is already given"},
		{smf + "}]\ntmgi: {source: b}", `"b" is not one of: local, a`},
		{smf + ", session_id: ssm}]\ntmgi: {source: a}", "TMGIs that its core has not issued"},
		{smf + "}]\nsbi: {listen: '0.0.0.0:9870'}", "add sbi.url"},
		{smf + "}]\nsbi: {url: 'http://msf.example.net:9870'}", `missing key "listen"`},
		{smf + "}]\nnrf: {url: 'http://c', instance_id: first}", "not a UUID"},
	}
	for _, test := range cases {
		_, err := parse(withCore + test.yaml)
		check.Contains(t, fmt.Sprint(err), test.want)
	}
	for _, areas := range []string{"", "areas: {sai: 1}\n"} {
		_, err := parse(minimalFile + areas + "targets: [{name: a, " + smf + "}]")
		check.Contains(t, fmt.Sprint(err), "add areas or areas_file, with tacs")
	}
}

func TestAnAreaFileReadsLikeInlineRows(t *testing.T) {
	dir := t.TempDir()
	load := func(csv string) (*Config, error) {
		check.OK(t, os.WriteFile(filepath.Join(dir, "areas.csv"), []byte(csv), 0o600))
		check.OK(t, os.WriteFile(filepath.Join(dir, "msfc.yaml"), []byte(minimalFile+"areas_file: areas.csv"), 0o600))
		return LoadConfig(filepath.Join(dir, "msfc.yaml"))
	}
	c := check.Must(load("\ufeffAreas 2027;;;;;\r\n" +
		"SAI;Name;TAC;NR cells;FSA;ECGI\r\n" +
		"1;North;1 A0;;;\r\n" +
		"2;Harbour;2;B C;7;101\r\n"))
	inline := check.Must(parse(minimalFile + `areas: [{sai: 1, tacs: ["000001", "0000A0"]}, ` +
		`{sai: 2, tacs: "000002", nr_cells: [00000000B, 00000000C], fsas: "000007", ecgis: "0000101"}]`))
	check.Equal(t, "the table", c.rules.Areas, inline.rules.Areas)

	tai := func(tac uint32) area.TAI { return area.TAI{PLMN: c.rules.Local.PLMN, TAC: tac} }
	everywhere := check.Must(c.rules.Areas.Resolve(area.Area{SAIs: []uint16{area.Everywhere}}))
	check.Equal(t, "all of it", everywhere.Coverage(nil), area.Coverage{
		TAIs:  []area.TAI{tai(1), tai(0xA0)},
		Cells: []area.NRCell{{TAI: tai(2), ID: 0xB}, {TAI: tai(2), ID: 0xC}},
		FSAs:  []uint32{7},
	})

	_, err := load("sai,MCC,MNC,tac\n1,262,1,1\u00a0234\n")
	check.Contains(t, fmt.Sprint(err), `"MCC"; did you mean "plmn"?`, "is not a number")

	_, err = load("sai,tacs,nr_cells\n1,1 2,3\n")
	table := filepath.Join(dir, "areas.csv")
	check.Contains(t, fmt.Sprint(err), "msfc.yaml:8: areas_file: "+table+":2: nr_cells: NR cells need the one TAC")
}
