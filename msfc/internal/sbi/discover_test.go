package sbi

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

func TestAPIRoots(t *testing.T) {
	const template = `{"fqdn":"nf.example","ipv4Addresses":["192.0.2.1"],
		"nfServices":[{"serviceName":"svc","nfServiceStatus":"REGISTERED",%s}]}`
	cases := []struct{ members, want string }{
		{`"scheme":"http"`, "http://192.0.2.1:80"},
		{
			`"scheme":"http","ipEndPoints":[{"ipv6Address":"2001:db8::1","port":7}],"apiPrefix":"/a/"`,
			"http://[2001:db8::1]:7/a",
		},
		{`"scheme":"https","ipEndPoints":[{"ipv4Address":"192.0.2.2","port":7}]`, "https://nf.example:7"},
		{`"scheme":"https","fqdn":"svc.example"`, "https://svc.example:443"},
		{`"scheme":"ftp"`, ""},
		{`"scheme":"http","fqdn":"a/b"`, ""},
		{`"scheme":"http","nfServiceStatus":"SUSPENDED"`, ""},
	}

	for _, c := range cases {
		var p profile
		check.OK(t, json.Unmarshal(fmt.Appendf(nil, template, c.members), &p))
		check.Equal(t, c.members, p.apiRoots([]string{"svc"}, false)["svc"], c.want)
		foundWithTLS := len(p.apiRoots([]string{"svc"}, true)) == 1
		check.Equal(t, "with a tls section", foundWithTLS, strings.HasPrefix(c.want, "https"))
	}
}

func TestWeStayWithOneInstance(t *testing.T) {
	a := serve(t, nil, answerOK)
	b := serve(t, nil, answerOK)
	instance := func(id string, priority int, p *producer) string {
		const template = `{"nfInstanceId":%q,"nfStatus":"REGISTERED","priority":%d,
			"nfServiceList":{"1":{"serviceName":"svc","scheme":"http","nfServiceStatus":"REGISTERED",
			"ipEndPoints":[{"ipv4Address":"127.0.0.1","port":%s}]}}}`
		return fmt.Sprintf(template, id, priority, p.root.Port())
	}

	var listed atomic.Pointer[string]
	nrfServer := serve(t, nil, func(_ int, w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"validityPeriod":60,"nfInstances":[`+*listed.Load()+`]}`)
	})
	nrf := NewNRF(NRFOptions{URL: nrfServer.root})
	defer nrf.Close()
	c := connect(t, Options{NRF: nrf, Type: "MB_SMF", Services: []string{"svc"}})
	generation := c.Generation()

	steps := []struct {
		listed string
		want   *producer
	}{
		{instance("a", 2, a) + "," + instance("b", 1, b), b},
		{instance("a", 0, a) + "," + instance("b", 1, b), b},
		{"nonsense", b},
		{"", b},
		{instance("a", 0, a), a},
	}

	for _, step := range steps {
		check.Equal(t, "the generation", c.Generation(), generation)
		listed.Store(&step.listed)
		before := step.want.calls.Load()
		c.discovery.validUntil = time.Time{}
		check.Must(post(t.Context(), c))
		check.Equal(t, step.listed, step.want.calls.Load(), before+1)
	}

	check.Equal(t, "a new generation", c.Generation() > generation, true)
}
