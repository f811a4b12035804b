package msfc

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

func TestTheExampleOfACluster(t *testing.T) {
	c := check.Must(LoadConfig(filepath.Join(need.Root(), "deploy", "msfc-cluster.yaml")))
	check.Equal(t, "warnings", c.Warnings(), nil)
	check.Equal(t, "members", len(c.etcd.Endpoints), 3)
	check.Equal(t, "reclaim", c.etcd.Reclaim, true)
	check.Equal(t, "the prefix", c.etcd.Prefix, "/msf/")
	check.Equal(t, "the lease", c.etcd.Lease, 2*time.Second)
	check.Equal(t, "spare_after", c.userPlane.SpareAfter, time.Second)
	check.Equal(t, "give_up", c.userPlane.GiveUp, 30*time.Second)
	check.Equal(t, "the first user plane's areas", c.userPlane.Nodes[0].SAIs, []uint16{1, 2})
	check.Equal(t, "the redirect", c.member().URIs, []string{"aaa://msfc1.example.net:3868;transport=tcp"})
}

func TestEndpointsAsPeopleWriteThem(t *testing.T) {
	tls := ", tls: " + pki.NewAuthority().Write(t.TempDir(), "client").YAML()
	urls := map[string]string{
		"192.0.2.31":                    "http://192.0.2.31:2379",
		"192.0.2.31" + tls:              "https://192.0.2.31:2379",
		"'HTTPS://Etcd.Example.NET:1/'": "https://etcd.example.net:1",
		"'[2001:db8::31]'":              "http://[2001:db8::31]:2379",
	}
	for text, want := range urls {
		c := check.Must(parse(minimalFile + "state: {etcd: {endpoints: " + text + "}}"))
		check.Equal(t, text, c.etcd.Endpoints, []string{want})
	}
}

func TestMistakesInACluster(t *testing.T) {
	tls := pki.NewAuthority().Write(t.TempDir(), "client").YAML()
	cases := []configCase{
		{"state: {etcd: {prefix: /a}}", `missing key "endpoints"`},
		{"state: {etcd: {endpoints: 'ftp://a'}}", "want a client URL"},
		{"state: {etcd: {endpoints: 'http://a/v3'}}", "want a client URL"},
		{"state: {etcd: {endpoints: 'http://a:0'}}", "want a client URL"},
		{"state: {etcd: {endpoints: 'http://a:65536'}}", "want a client URL"},
		{"state: {etcd: {endpoints: 'http://a:1,http://b:1'}}", "one for each item of a list"},
		{"state: {etcd: {endpoints: 'a,b'}}", "one for each item of a list"},
		{"state: {etcd: {endpoints: [a, 'http://A:2379']}}", "already given"},
		{"state: {etcd: {endpoints: 'https://root:hunter2@a'}}", "cannot hold a user name or password"},
		{"state: {etcd: {endpoints: 'root:hunter2@a'}}", "cannot hold a user name or password"},
		{"state: {etcd: {endpoints: 'https://root:hunter2%@a'}}", "state.etcd.endpoints"},
		{"state: {etcd: {endpoints: 'http://a', tls: " + tls + "}}", "must start with https://"},
		{"state: {etcd: {endpoints: a, prefix: 'a b'}}", "is not a prefix"},
		{"state: {etcd: {endpoints: a, lease: 1500ms}}", "whole seconds"},
		{"state: {etcd: {endpoints: a, standby: proxy}}", "is not one of"},
		{"pfcp: {spare_after: 1m}", "must be longer than pfcp.spare_after"},
		{"pfcp: {listen: '127.0.0.1:8805', user_planes: [{sais: [1]}]}", `missing key "address"`},
	}
	for _, test := range cases {
		_, err := parse(minimalFile + test.yaml)
		check.Contains(t, fmt.Sprint(err), test.want, "msfc.yaml:8")
		check.Equal(t, "the password is repeated", strings.Contains(fmt.Sprint(err), "hunter2"), false)
	}
}
