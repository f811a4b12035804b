package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// CoreLink is the gateway's link toward the core.
	CoreLink = "sbi"
	// SAIs is how many areas the lab's table has. SAI n is tracking area n.
	SAIs = 64
)

// FiveG is a stand-in 5G network beside the gateway.
//
//	gateway --sbi-- core 198.18.0.2 --n3mb-- radio 198.18.1.2 --air-- handset 198.18.2.2
type FiveG struct {
	*standin.Core
	UPF                          *standin.UPF
	Radio                        *standin.Radio
	CoreHost, RadioHost, Handset Node
	// URL is the apiRoot of the MB-SMF and the NEF, and NRF that of the NRF.
	URL, NRF string
}

// AddFiveG builds the network, and gives msfc its areas and its notification endpoint.
// It adds no target.
func (l *Lab) AddFiveG(o standin.Options) (g *FiveG, err error) {
	g = &FiveG{}
	self := l.Gateway.Addr
	if l.Loopback == nil {
		self, err = netip.MustParseAddr("198.18.0.1"), l.wireFiveG(g)
		if err != nil {
			return nil, err
		}
	} else {
		g.CoreHost.Addr = l.SiteB.Addr.Next()
		g.RadioHost.Addr = g.CoreHost.Addr.Next()
		g.Handset.Addr = g.RadioHost.Addr.Next()
	}
	if g.Radio, err = standin.NewRadio(g.RadioHost.Host, g.RadioHost.Addr, "air", g.Handset.At(TunnelPort)); err != nil {
		return nil, err
	}
	l.Defer(g.Radio.Close)
	if g.UPF, err = standin.NewUPF(g.CoreHost.Host, g.CoreHost.Addr, SiteLink, g.RadioHost.Addr); err != nil {
		return nil, err
	}
	l.Defer(g.UPF.Close)
	o.UPF = g.UPF
	o.Dial = g.CoreHost.Dial
	g.Core = standin.NewCore(o)
	l.Defer(g.Close)
	l.Defer(l.MSFC.Stop) // So that it can leave the NRF.
	var rows []string
	for sai := 1; sai <= SAIs; sai++ {
		rows = append(rows, fmt.Sprintf(`{sai: %d, tacs: "%06X"}`, sai, sai))
	}
	l.MSFC.Set("areas", "["+strings.Join(rows, ", ")+"]")
	l.MSFC.Set("sbi.listen", fmt.Sprintf(`"%s:9870"`, self))
	err = g.CoreHost.Do(func() (err error) {
		if g.URL, err = g.serve(7777); err == nil {
			g.NRF, err = g.serve(7778)
		}
		return err
	})
	return g, err
}

func (g *FiveG) serve(port uint16) (string, error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(g.CoreHost.At(port)))
	if err != nil {
		return "", err
	}
	return g.Serve(listener), nil
}

func (l *Lab) wireFiveG(g *FiveG) error {
	from := l.Gateway
	mapped := netip.MustParsePrefix("10.0.0.0/8")
	for i, node := range []*Node{&g.CoreHost, &g.RadioHost, &g.Handset} {
		host, err := netlab.NewHost()
		if err != nil {
			return err
		}
		l.Defer(host.Close)
		near := netip.AddrFrom4([4]byte{198, 18, byte(i), 1})
		*node = Node{host, near.Next()}
		err = netlab.Connect(
			netlab.End{Host: from.Host, Name: []string{CoreLink, "n3mb", "air"}[i], Addrs: []string{near.String() + "/24"}},
			netlab.End{Host: host, Name: SiteLink, Addrs: []string{node.Addr.String() + "/24"}})
		// A host drops packets from a source that it has no route to.
		if err = errors.Join(err, host.Route(mapped, near), host.Route(netip.MustParsePrefix("192.0.2.0/24"), near), host.Route(netip.MustParsePrefix("198.18.0.0/15"), near)); err != nil {
			return err
		}
		from = *node
	}
	return l.AS.Route(netip.MustParsePrefix("198.18.0.0/24"), l.Gateway.Addr)
}

// AddTarget gives msfc one more target, in YAML.
func (l *Lab) AddTarget(target string) {
	for i := 0; i < len(l.MSFC.config.Content); i += 2 {
		key := l.MSFC.config.Content[i]
		list := l.MSFC.config.Content[i+1]
		if key.Value == "targets" && list.Kind == yaml.SequenceNode {
			list.Content = append(list.Content, parseYAML(target))
		}
	}
}

// AddNEFCore adds a network that msfc finds through the NRF and reaches through the
// NEF, with sessions that are identified by their (S,G).
func (l *Lab) AddNEFCore() (*FiveG, error) {
	g, err := l.AddFiveG(standin.Options{Tokens: true})
	if err == nil {
		l.MSFC.Set("nrf.url", fmt.Sprintf("%q", g.NRF))
		l.AddTarget("{name: core, type: nef, session_id: ssm, oauth2: true}")
	}
	return g, err
}

// Join has the handset receive a channel. On loopback it takes the radio's datagrams.
func (g *FiveG) Join(c tmgimap.Channel) (*Receiver, error) {
	if g.Handset.Host == nil {
		return ListenTunnel(g.Handset, c)
	}
	conn, err := g.Handset.Join(SiteLink, c.Source, c.Group, MediaPort)
	if err != nil {
		return nil, err
	}
	return Receive(conn, rightVoice), nil
}
