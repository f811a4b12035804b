package lab

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/standin"
)

const (
	// LTELink is the gateway's link toward the MBMS-GW.
	LTELink = "sgimb"
	// MBMSGWHost is the MBMS-GW's Diameter identity.
	MBMSGWHost = "mbmsgw.example.net"
	// mme is the address of the MME that msfc names to the MBMS-GW. Nothing is sent there.
	mme = "198.19.0.5"
)

// LTE is a stand-in LTE network beside the gateway, all on one host. Its eNB sends what
// it has taken out of SYNC to the host's [TunnelPort], where a handset may listen.
//
//	gateway --sgimb-- MBMS-GW, eNB and handset 198.19.0.2
type LTE struct {
	*standin.MBMSGW
	ENB  *standin.ENB
	Site Node
}

// WireLTE adds the host of an LTE network, with nothing on it.
func (l *Lab) WireLTE() (Node, error) {
	if l.Loopback != nil {
		octets := l.Gateway.Addr.As4()
		octets[3] = 190
		return Node{Addr: netip.AddrFrom4(octets)}, nil
	}
	router := netip.MustParseAddr("198.19.0.1")
	site, err := l.newNode(router.Next())
	if err != nil {
		return Node{}, err
	}
	if err := netlab.Connect(linkEnd(l.Gateway.Host, LTELink, router), site.linkEnd()); err != nil {
		return site, err
	}
	return site, site.Route(netip.MustParsePrefix("192.0.2.0/24"), router)
}

// MBMSGWTarget returns the target lte at a site, in YAML. moreKeys is empty or starts with a comma.
func MBMSGWTarget(site Node, moreKeys string) string {
	return fmt.Sprintf(`{name: lte, type: mbms-gw, address: "tcp://%s", host: %s, mmes: [%s]%s}`,
		site.At(DiameterPort), MBMSGWHost, mme, moreKeys)
}

// AddLTE builds the network, and gives msfc its [MBMSGWTarget].
func (l *Lab) AddLTE(moreKeys string) (*LTE, error) {
	site, err := l.WireLTE()
	if err != nil {
		return nil, err
	}
	l.AddTarget(MBMSGWTarget(site, moreKeys))
	network, err := l.StartLTE(site)
	l.Defer(l.MSFC.Stop) // It stops before the MBMS-GW does, so that it can disconnect in good order.
	return network, err
}

// StartLTE starts the MBMS-GW and the eNB on a host.
func (l *Lab) StartLTE(site Node) (*LTE, error) {
	gtp := site.At(standin.GTPPort)
	enb, err := standin.NewENB(site.Host, gtp, site.At(TunnelPort))
	if err != nil {
		return nil, err
	}
	l.Defer(enb.Close)
	gateway, err := standin.NewMBMSGW(MBMSGWHost, site.Host, site.At(DiameterPort), gtp)
	if err != nil {
		return nil, err
	}
	l.Defer(gateway.Close)
	return &LTE{MBMSGW: gateway, ENB: enb, Site: site}, nil
}

// SetNetworks gives msfc a table in which SAI n is tracking area n, and is on the nth network.
func (l *Lab) SetNetworks(networks ...string) {
	var rows []string
	for i, network := range networks {
		rows = append(rows, fmt.Sprintf(`{sai: %d, tacs: "%06[1]X", network: %s}`, i+1, network))
	}
	l.MSFC.Set("areas", yamlList(rows))
}
