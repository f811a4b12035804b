package sipnode_test

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

const domain = "ims.example.net"

// core is a domain whose servers a client looks for.
type core struct {
	*testing.T
	*nameServer
	client    *node
	authority *pki.Authority
	transport string
}

func newCore(t *testing.T, transport string) *core {
	t.Parallel()
	c := &core{T: t, authority: pki.NewAuthority(), transport: transport}
	c.client = start(t, mcxtest.Host(), mcxtest.Host(), c.authority.Config("client.example"), transport)
	c.nameServer = serveNames(t, c.client)
	return c
}

// startServer starts one with a certificate for the domain.
func (c *core) startServer(port uint16) (*node, netip.AddrPort) {
	at := netip.AddrPortFrom(mcxtest.Host(), port)
	listen := sipnode.Hop{Transport: c.transport, Host: at.Addr().String(), Port: port}
	n := listenOn(c.T, nil, c.client.addr, c.authority.Config(domain), listen)
	n.serve(c.T)
	return n, at
}

func (c *core) send(host string) error {
	m := message(c.transport, c.client, 1)
	m.Next = check.Must(sipnode.ParseHop(c.transport + "://" + host))
	return c.client.Send(c.Context(), m)
}

func counts(nodes ...*node) (requests []int) {
	for _, n := range nodes {
		requests = append(requests, len(n.got))
	}
	return requests
}

// RFC 3263 4.2.
func TestSRVComesFirstUnlessThereIsAPort(t *testing.T) {
	cases := []struct {
		transport, service string
		defaultPort        uint16
	}{{"udp", "_sip._udp.", 5060}, {"tcp", "_sip._tcp.", 5060}, {"tls", "_sips._tcp.", 5061}}
	for _, each := range cases {
		t.Run(each.transport, func(t *testing.T) {
			c := newCore(t, each.transport)
			byA, at := c.startServer(each.defaultPort)
			c.addA(domain, at.Addr())
			check.OK(t, c.send(domain))
			check.Equal(t, "requests with no SRV record", len(byA.got), 1)

			bySRV, at := c.startServer(6060)
			c.addSRV(each.service+domain, 10, 0, at)
			c.client.AgeLookups()
			check.Eventually(t, "the SRV record counts", func() bool {
				return c.send(domain) == nil && len(bySRV.got) > 0
			})

			before := len(byA.got)
			check.OK(t, c.send(fmt.Sprint(domain, ":", each.defaultPort)))
			check.Equal(t, "requests after one with a port", counts(byA, bySRV), []int{before + 1, 1})
		})
	}
}

func TestADomainWithOnlyAnUnusualSRVRecordIsFound(t *testing.T) {
	c := newCore(t, sipnode.TLS)
	server, at := c.startServer(6060)
	c.addSRV("_sip._tls."+domain, 10, 0, at)
	check.OK(t, c.send(domain))
	check.OK(t, c.send(domain+":5061"))
	check.Equal(t, "requests", len(server.got), 2)
}

// RFC 2782 has "." mean that the service is decidedly not available.
func TestADomainMayOfferNoService(t *testing.T) {
	c := newCore(t, sipnode.TCP)
	_, at := c.startServer(5060)
	c.addA(domain, at.Addr())
	c.add("_sip._tcp."+domain, dnsmessage.TypeSRV, &dnsmessage.SRVResource{Target: dnsmessage.MustNewName(".")})
	check.Contains(t, fmt.Sprint(c.send(domain)), "tcp://ims.example.net: ", "offers no SIP")
}

func TestEachAddressOfANameIsTried(t *testing.T) {
	c := newCore(t, sipnode.TCP)
	server, at := c.startServer(5060)
	c.addA(domain, mcxtest.Host())
	c.addA(domain, at.Addr())
	c.addA(domain, mcxtest.Host())
	check.OK(t, c.send(domain))
	check.Equal(t, "requests", len(server.got), 1)
}

// RFC 3263 4.3.
func TestTheNextServerIsTriedAfterARefusalOrA503(t *testing.T) {
	c := newCore(t, sipnode.TCP)
	overloaded, second := c.startServer(6060)
	overloaded.refusal.Store(&sipnode.Refusal{Status: 503})
	working, third := c.startServer(6060)
	spare, fourth := c.startServer(6060)
	c.addSRV("_sip._tcp."+domain, 40, 100, fourth)
	c.addSRV("_sip._tcp."+domain, 30, 0, third)
	c.addSRV("_sip._tcp."+domain, 20, 0, second)
	c.addSRV("_sip._tcp."+domain, 10, 0, netip.AddrPortFrom(mcxtest.Host(), 6060))

	check.OK(t, c.send(domain))
	check.Equal(t, "requests", counts(overloaded, working, spare), []int{1, 1, 0})

	working.refusal.Store(&sipnode.Refusal{Status: 500})
	check.Contains(t, fmt.Sprint(c.send(domain)), "SIP status 500")
	check.Equal(t, "requests after another status", counts(overloaded, working, spare), []int{1, 2, 0})

	working.refusal.Store(&sipnode.Refusal{Status: 503})
	spare.refusal.Store(&sipnode.Refusal{Status: 503})
	overloaded.refusal.Store(nil)
	check.OK(t, c.send(domain))
	check.Equal(t, "requests when the avoided one is all that is left",
		counts(overloaded, working, spare), []int{2, 3, 1})
}

// RFC 3263 4.3: only a time-out without any response, provisional or final, is a server's failure.
func TestTheNextServerIsTriedAfterSilence(t *testing.T) {
	for _, provisional := range []bool{false, true} {
		t.Run(fmt.Sprint("after 100 Trying: ", provisional), func(t *testing.T) {
			c := newCore(t, sipnode.UDP)
			c.client.SetTimeouts(2*time.Second, check.Timeout, check.Timeout)
			first := netip.AddrPortFrom(mcxtest.Host(), 6060)
			silent := check.Close(t, check.Must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(first))))
			working, second := c.startServer(6060)
			c.addSRV("_sip._udp."+domain, 10, 0, first)
			c.addSRV("_sip._udp."+domain, 20, 0, second)

			result := make(chan error, 1)
			go func() { result <- c.send(domain) }()
			buffer := make([]byte, 2000)
			n, from, err := silent.ReadFrom(buffer)
			check.OK(t, err)
			if !provisional {
				check.OK(t, <-result)
				check.Equal(t, "requests", len(working.got), 1)
				return
			}
			check.Must(silent.WriteTo(responseTo(buffer[:n], 100), from))
			check.Contains(t, fmt.Sprint(<-result), "no final response")
			check.Equal(t, "requests", len(working.got), 0)
		})
	}
}

// RFC 3263 4.1 and RFC 5922 4: DNS is not trusted to say whose certificate will do.
func TestTLSVerifiesTheDomainAndNotTheSRVTarget(t *testing.T) {
	c := newCore(t, sipnode.TLS)
	at := netip.AddrPortFrom(mcxtest.Host(), 6061)
	target := "host-" + at.Addr().String() + ".example"
	listen := sipnode.Hop{Transport: sipnode.TLS, Host: at.Addr().String(), Port: at.Port()}
	server := listenOn(t, nil, c.client.addr, c.authority.Config(target), listen)
	server.serve(t)
	c.addSRV("_sips._tcp."+domain, 10, 0, at)

	check.OK(t, c.send(target+":6061"))
	check.Contains(t, fmt.Sprint(c.send(domain)), "certificate is valid for "+target+", not "+domain)

	named := c.authority.Config("client.example")
	named.ServerName = target
	c.client.secure.Store(named)
	check.OK(t, c.send(domain))
	check.Equal(t, "requests", len(server.got), 2)
}

func TestANameServerThatFailsStopsNoRequest(t *testing.T) {
	c := newCore(t, sipnode.TCP)
	byA, other := c.startServer(5060)
	bySRV, at := c.startServer(6060)
	c.addA(domain, other.Addr())
	c.addSRV("_sip._tcp."+domain, 10, 0, at)
	check.OK(t, c.send(domain))

	c.change(func() { c.failsSRV = true })
	c.client.AgeLookups()
	check.OK(t, c.send(domain))
	check.Equal(t, "requests", counts(byA, bySRV), []int{0, 2})
}
