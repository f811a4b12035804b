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

func TestRoots(t *testing.T) {
	for members, want := range map[string]string{
		`"scheme":"http"`: "http://192.0.2.1:80",
		`"scheme":"http","ipEndPoints":[{"ipv6Address":"2001:db8::1","port":7}],"apiPrefix":"/a/"`: "http://[2001:db8::1]:7/a",
		`"scheme":"https","ipEndPoints":[{"ipv4Address":"192.0.2.2","port":7}]`:                    "https://nf.example:7",
		`"scheme":"https","fqdn":"svc.example"`:                                                    "https://svc.example:443",
		`"scheme":"ftp"`:                                                                           "",
		`"scheme":"http","fqdn":"a/b"`:                                                             "",
		`"scheme":"http","nfServiceStatus":"SUSPENDED"`:                                            "",
	} {
		var p profile
		check.OK(t, json.Unmarshal([]byte(`{"fqdn":"nf.example","ipv4Addresses":["192.0.2.1"],"nfServices":[{"serviceName":"svc","nfServiceStatus":"REGISTERED",`+members+`}]}`), &p))
		check.Equal(t, members, p.roots([]string{"svc"}, false)["svc"], want)
		check.Equal(t, "with a tls section", len(p.roots([]string{"svc"}, true)) == 1, strings.HasPrefix(want, "https"))
	}
}

func TestWeStayWithOneInstance(t *testing.T) {
	a := serve(t, nil, ok)
	b := serve(t, nil, ok)
	instance := func(id string, priority int, p *producer) string {
		return fmt.Sprintf(`{"nfInstanceId":%q,"nfStatus":"REGISTERED","priority":%d,"nfServiceList":{"1":{"serviceName":"svc","scheme":"http",`+
			`"nfServiceStatus":"REGISTERED","ipEndPoints":[{"ipv4Address":"127.0.0.1","port":%s}]}}}`, id, priority, p.root.Port())
	}
	var listed atomic.Pointer[string]
	nrf := NewNRF(NRFOptions{URL: serve(t, nil, func(_ int, w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"validityPeriod":60,"nfInstances":[`+*listed.Load()+`]}`)
	}).root})
	defer nrf.Close()
	c := connect(t, Options{NRF: nrf, Type: "MB_SMF", Services: []string{"svc"}})
	era := c.Era()
	for _, step := range []struct {
		listed string
		want   *producer
	}{
		{instance("a", 2, a) + "," + instance("b", 1, b), b},
		{instance("a", 0, a) + "," + instance("b", 1, b), b},
		{"nonsense", b},
		{"", b},
		{instance("a", 0, a), a},
	} {
		check.Equal(t, "the era", c.Era(), era)
		listed.Store(&step.listed)
		before := step.want.calls.Load()
		c.finder.valid = time.Time{}
		check.Must(post(t.Context(), c))
		check.Equal(t, step.listed, step.want.calls.Load(), before+1)
	}
	check.Equal(t, "a new era", c.Era() > era, true)
}
