package lab

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"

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

	corePort = 7777
	nrfPort  = 7778
	scpPort  = 7779
)

// FiveG is a stand-in 5G network beside the gateway.
//
//	gateway --sbi-- core 198.18.0.2 --n3mb-- radio 198.18.1.2 --air-- handset 198.18.2.2
type FiveG struct {
	*standin.Core
	UPF                          *standin.UPF
	Radio                        *standin.Radio
	CoreHost, RadioHost, Handset Node
	// MoreUPFs are those that follow the first, as many as the options had room for.
	MoreUPFs []*standin.UPF
	// URL is the apiRoot of the MB-SMF and the NEF, and NRF that of the NRF.
	URL, NRF string
}

// AddFiveG builds the network, and gives msfc its areas and its notification endpoint.
// It adds no target.
func (l *Lab) AddFiveG(options standin.Options) (*FiveG, error) {
	g := &FiveG{}
	notificationAddr := l.Gateway.Addr
	if l.Loopback == nil {
		notificationAddr = netip.MustParseAddr("198.18.0.1")
		if err := l.wireFiveG(g); err != nil {
			return nil, err
		}
	} else {
		g.CoreHost.Addr = l.SiteB.Addr.Next()
		g.RadioHost.Addr = g.CoreHost.Addr.Next()
		g.Handset.Addr = g.RadioHost.Addr.Next()
	}

	var err error
	g.Radio, err = standin.NewRadio(g.RadioHost.Host, g.RadioHost.Addr, "air", g.Handset.At(TunnelPort))
	if err != nil {
		return nil, err
	}
	l.Defer(g.Radio.Close)
	if err := l.startCore(g, options, g.RadioHost.Addr); err != nil {
		return nil, err
	}
	l.Defer(l.MSFC.Stop) // It stops before the core does, so that it can leave the NRF.

	var areas []string
	for sai := 1; sai <= SAIs; sai++ {
		areas = append(areas, fmt.Sprintf(`{sai: %d, tacs: "%06X"}`, sai, sai))
	}
	l.MSFC.Set("areas", yamlList(areas))
	l.MSFC.Set("sbi.listen", fmt.Sprintf(`"%s:9870"`, notificationAddr))

	g.URL, err = g.serve(corePort)
	if err != nil {
		return g, err
	}
	g.NRF, err = g.serve(nrfPort)
	return g, err
}

// startCore starts the core and its MB-UPFs on g.CoreHost. Those send GTP-U to radio.
func (l *Lab) startCore(g *FiveG, options standin.Options, radio netip.Addr) error {
	upf, err := standin.NewUPF(g.CoreHost.Host, g.CoreHost.Addr, SiteLink, radio)
	if err != nil {
		return err
	}
	g.UPF = upf
	l.Defer(upf.Close)

	for range options.MoreUPFs {
		further, err := standin.NewUPF(g.CoreHost.Host, g.CoreHost.Addr, SiteLink, radio)
		if err != nil {
			return err
		}
		g.MoreUPFs = append(g.MoreUPFs, further)
		l.Defer(further.Close)
	}

	options.UPF = upf
	options.MoreUPFs = g.MoreUPFs
	options.Dial = g.CoreHost.Dial
	g.Core = standin.NewCore(options)
	l.Defer(g.Close)
	return nil
}

// listen binds a port of the core's host.
func (g *FiveG) listen(port uint16) (listener *net.TCPListener, err error) {
	err = g.CoreHost.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(g.CoreHost.At(port)))
		return err
	})
	return listener, err
}

// AddSCP starts a proxy on the core's host. It changes no configuration.
func (l *Lab) AddSCP(g *FiveG) (*standin.SCP, error) {
	listener, err := g.listen(scpPort)
	if err != nil {
		return nil, err
	}
	scp := standin.NewSCP(listener, standin.SCPOptions{Dial: g.CoreHost.Dial})
	l.Defer(scp.Close)
	l.Defer(l.MSFC.Stop) // It leaves the NRF through the proxy.
	return scp, nil
}

// serve has the core answer on a port of its host, and returns the apiRoot.
func (g *FiveG) serve(port uint16) (string, error) {
	listener, err := g.listen(port)
	if err != nil {
		return "", err
	}
	return g.Serve(listener), nil
}

// wireFiveG makes the chain of hosts that the diagram of [FiveG] shows.
func (l *Lab) wireFiveG(g *FiveG) error {
	hops := []struct {
		link string
		node *Node
	}{
		{link: CoreLink, node: &g.CoreHost},
		{link: "n3mb", node: &g.RadioHost},
		{link: "air", node: &g.Handset},
	}
	previous := l.Gateway
	for i, hop := range hops {
		router := netip.AddrFrom4([4]byte{198, 18, byte(i), 1})
		node, err := l.newNode(router.Next())
		if err != nil {
			return err
		}
		*hop.node = node
		if err := netlab.Connect(linkEnd(previous.Host, hop.link, router), node.linkEnd()); err != nil {
			return err
		}
		// A host drops packets from a source that it has no route to.
		for _, sources := range []string{mappedSources, "192.0.2.0/24", "198.18.0.0/15"} {
			if err := node.Route(netip.MustParsePrefix(sources), router); err != nil {
				return err
			}
		}
		previous = node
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
	if err != nil {
		return g, err
	}
	l.MSFC.Set("nrf.url", strconv.Quote(g.NRF))
	l.AddTarget("{name: core, type: nef, session_id: ssm, oauth2: true}")
	return g, nil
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
	return Receive(conn, checkVoice), nil
}
