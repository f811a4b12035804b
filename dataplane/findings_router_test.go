package dataplane_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// Sites A and B are routers to one far host, by an address each. B is given a route of the type "prohibit",
// and A none. Under steady traffic both soon stop saying so.
func TestASilentRouterHasNotRecovered(t *testing.T) {
	need.Integration(t, "seconds of real time")
	r := newRig(t, dataplane.Socket, false)
	far := check.Close(t, check.Must(netlab.NewHost()))
	routers := []*netlab.Host{r.siteA, r.siteB}
	for i, via := range []string{"198.51.100", "203.0.113"} {
		near := netlab.End{Host: routers[i], Name: "far", Addrs: []string{fmt.Sprintf("100.64.%d.1/24", i)}}
		end := netlab.End{Host: far, Name: fmt.Sprint("eth", i), Addrs: []string{fmt.Sprintf("100.64.%d.2/24", i)}}
		check.OK(t, netlab.Connect(near, end))
		check.OK(t, routers[i].Do(func() error {
			return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0)
		}))
		r.run(r.gateway, fmt.Sprintf("ip route add 100.65.0.%d via %s.2", i+1, via))
		// The far host has no route back, so only the routers can answer probes.
		r.run(far, fmt.Sprintf("ip address add 100.65.0.%d/32 dev eth%d", i+1, i))
	}
	r.run(r.siteB, "ip route add prohibit 100.65.0.2")
	r.open()
	f := r.follow()
	first, atFirst := r.tunnel(far, "100.65.0.1:6000")
	second, _ := r.tunnel(far, "100.65.0.2:6000")
	f.put(port, bearer(first, second))

	talk := func() { r.send(media.Voice(1)) }
	down := []string{
		noFinding,
		"far_host: 198.51.100.2 says that it has no route to 100.65.0.1",
		"far_host: 203.0.113.2 says that media to 100.65.0.2:6000 is prohibited",
	}
	f.await(port, talk, down...)
	// The mere lack of errors would end the findings within this time.
	for began := time.Now(); time.Since(began) < 3*time.Second; time.Sleep(20 * time.Millisecond) {
		talk()
		check.Equal(t, "under steady traffic", f.findings(port), down)
	}

	r.run(r.siteA, "ip route add 100.65.0.1 via 100.64.0.2")
	r.run(r.siteB, "ip route replace 100.65.0.2 via 100.64.1.2")
	f.await(port, talk, noFinding, noFinding, noFinding)
	r.send([]byte("the last"))
	for {
		got, hasCome := r.receive(atFirst, check.Timeout)
		check.Equal(t, "a datagram has come", hasCome, true)
		if string(got) == "the last" {
			return
		}
		check.Equal(t, "at the far port", got, media.Voice(1))
	}
}
