package sbi

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"hash/maphash"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

func profileOf(t *testing.T, text string) (p profile) {
	t.Helper()
	check.OK(t, json.Unmarshal([]byte(text), &p))
	return p
}

func TestAPIRoots(t *testing.T) {
	const template = `{"fqdn":"nf.example","ipv4Addresses":["192.0.2.1"],"ipv6Addresses":["2001:db8::2"],
		"nfServices":[{"serviceName":"svc","nfServiceStatus":"REGISTERED",%s}]}`
	cases := []struct{ members, want string }{
		{`"scheme":"http"`, "http://192.0.2.1:80 http://[2001:db8::2]:80"},
		{
			`"scheme":"http","ipEndPoints":[{"ipv6Address":"2001:db8::1","port":7}],"apiPrefix":"/a/"`,
			"http://[2001:db8::1]:7/a",
		},
		{`"scheme":"https","ipEndPoints":[{"ipv4Address":"192.0.2.2","port":7}]`, "https://nf.example:7"},
		{`"scheme":"https","fqdn":"svc.example"`, "https://svc.example:443"},
		{`"scheme":"ftp"`, ""},
		{`"scheme":"http","fqdn":"a/b"`, ""},
		{`"scheme":"http","nfServiceStatus":"SUSPENDED"`, ""},
		// free5GC writes the whole apiRoot as the prefix.
		{`"scheme":"http","apiPrefix":"http://192.0.2.31:8000"`, "http://192.0.2.31:8000"},
		{
			`"scheme":"http","apiPrefix":"http://192.0.2.31:8000/site1","ipEndPoints":[{"ipv4Address":"192.0.2.2"}]`,
			"http://192.0.2.2:80/site1",
		},
	}

	r := ranker{seed: maphash.MakeSeed()}
	for _, c := range cases {
		p := profileOf(t, fmt.Sprintf(template, c.members))
		roots, _ := r.rootsOf(p, "svc", &Options{})
		check.Equal(t, c.members, strings.Join(slices.Sorted(slices.Values(roots)), " "), c.want)
		secure, _ := r.rootsOf(p, "svc", &Options{TLS: new(tls.Config)})
		check.Equal(t, "with a tls section", len(secure) > 0, strings.HasPrefix(c.want, "https"))
	}
}

// instanceJSON is a profile with one service. members and serviceMembers each end in a comma, or are empty.
func instanceJSON(id, members, serviceMembers string) string {
	const template = `{"nfInstanceId":%q,%s"nfStatus":"REGISTERED",
		"nfServiceList":{"1":{%s"serviceName":"svc","scheme":"http","nfServiceStatus":"REGISTERED"}}}`
	return fmt.Sprintf(template, id, members, serviceMembers)
}

// shareOfFirst returns in what percentage of gateways the first of two instances is preferred.
func shareOfFirst(t *testing.T, first, second string) int {
	a := profileOf(t, first)
	b := profileOf(t, second)
	options := &Options{Services: []string{"svc"}}
	const gateways = 2000
	var preferred int
	for range gateways {
		r := ranker{seed: maphash.MakeSeed()}
		if r.instanceOf(a, options).rank.compare(r.instanceOf(b, options).rank) < 0 {
			preferred++
		}
	}
	return preferred * 100 / gateways
}

// TS 29.510 clause 6.1.6.2.2, with note 4: a service's values outrank its profile's, and count as in RFC 2782.
func TestPriorityAndCapacity(t *testing.T) {
	cases := []struct {
		members, serviceMembers string
		least, most             int
	}{
		{members: `"priority":9,"capacity":1,`, least: 100, most: 100},
		{members: `"priority":11,"capacity":65535,`, least: 0, most: 0},
		{members: `"priority":11,`, serviceMembers: `"priority":0,`, least: 100, most: 100},
		{members: `"priority":9,`, serviceMembers: `"priority":11,`, least: 0, most: 0},
		{members: `"priority":10,"capacity":300,`, least: 68, most: 82},
		{members: `"priority":10,"capacity":300,`, serviceMembers: `"capacity":100,`, least: 42, most: 58},
	}
	other := instanceJSON("b", `"fqdn":"b","priority":10,"capacity":100,`, "")
	for _, c := range cases {
		share := shareOfFirst(t, instanceJSON("a", `"fqdn":"a",`+c.members, c.serviceMembers), other)
		if share < c.least || share > c.most {
			t.Errorf("%+v: preferred by %d%%", c, share)
		}
	}
}

const twoEndpoints = `"ipEndPoints":[{"ipv4Address":"192.0.2.31","port":8000},` +
	`{"ipv4Address":"192.0.2.32","port":8000}],`

// TS 29.510 clause 6.1.6.2.3, note 7.
func TestAnAddressIsChosenAtRandom(t *testing.T) {
	p := profileOf(t, instanceJSON("a", "", twoEndpoints))
	chosen := map[string]bool{}
	for range 64 {
		roots, _ := ranker{seed: maphash.MakeSeed()}.rootsOf(p, "svc", &Options{})
		chosen[roots[0]] = true
	}
	check.Equal(t, "chosen", chosen, map[string]bool{"http://192.0.2.31:8000": true, "http://192.0.2.32:8000": true})
}

// discoverIn returns a client whose NRF, at 192.0.2.30, lists one instance, and that instance.
func discoverIn(t *testing.T, n *network, listed string) (*Client, *Instance) {
	n.serve("192.0.2.30:80", func(_ int, w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"validityPeriod":60,"nfInstances":[`+listed+`]}`)
	})
	c := connect(t, Options{NRF: n.newNRF(nil), Type: "MB_SMF", Services: []string{"svc"}, Dial: n.dial})
	return c, check.Must(c.Instances(t.Context()))[0]
}

func TestTheNextEndPointIsTried(t *testing.T) {
	for _, silent := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			n := newNetwork(t)
			n.silent = silent
			c, instance := discoverIn(t, n, instanceJSON("a", "", twoEndpoints))
			dead := instance.roots["svc"][0]
			calls := n.serve(strings.TrimPrefix(instance.roots["svc"][1], "http://"), answerOK)
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
			defer cancel()

			check.Must(c.Do(ctx, Request{Method: http.MethodPost, Service: "svc", Instance: instance}))
			began := time.Now()
			check.Must(c.Do(ctx, Request{Method: http.MethodDelete, URL: dead + "/svc/v1/a", Instance: instance}))

			check.Equal(t, "requests at the live one", calls.Load(), 2)
			check.Equal(t, "the second wait for the dead one", time.Since(began), 0)
		})
	}
}

func TestAnEndPointThatHangsIsSentNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t)
		c, instance := discoverIn(t, n, instanceJSON("a", "", twoEndpoints))
		hanging := instance.roots["svc"][0]
		n.hang(strings.TrimPrefix(hanging, "http://"))
		n.serve(strings.TrimPrefix(instance.roots["svc"][1], "http://"), answerOK)
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()

		_, err := c.Do(ctx, Request{Method: http.MethodPost, Service: "svc", Instance: instance})
		check.OK(t, err)

		_, err = c.Do(ctx, Request{Method: http.MethodPost, URL: hanging})
		check.Equal(t, "unreachable, without an alternative", IsUnreachable(err), true)
	})
}

func TestARequestThatMayHaveArrivedIsNotRepeatedElsewhere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t)
		c, instance := discoverIn(t, n, instanceJSON("a", "", twoEndpoints))
		reset := func(int, http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
		first := n.serve("192.0.2.31:8000", reset)
		second := n.serve("192.0.2.32:8000", reset)

		_, err := c.Do(t.Context(), Request{Method: http.MethodPost, Service: "svc", Instance: instance})

		check.Equal(t, "may have happened", MayHaveHappened(err), true)
		check.Equal(t, "requests", first.Load()+second.Load(), 1)
	})
}

func FuzzProfile(f *testing.F) {
	f.Add(instanceJSON("a", `"fqdn":"a",`, twoEndpoints+`"apiPrefix":"http://b:1/c",`))
	f.Fuzz(func(t *testing.T, text string) {
		var p profile
		_ = json.Unmarshal([]byte(text), &p) // What could be read is tried.
		roots, _ := ranker{seed: maphash.MakeSeed()}.rootsOf(p, "svc", &Options{})
		check.Equal(t, "within the limit", len(roots) <= maxEndpoints, true)
		for _, root := range roots {
			check.Equal(t, root+" is HTTP", strings.HasPrefix(root, "http"), true)
		}
	})
}
