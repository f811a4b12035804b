package e2e

import (
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// pfcpPeer speaks PFCP to the lab's msfu, in the place of msfc.
type pfcpPeer struct {
	testing.TB
	*pfcp.Endpoint
	msfu netip.AddrPort
}

func newPFCPPeer(tb testing.TB, l *lab.Lab, ownAddress string) *pfcpPeer {
	msfu := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), lab.PFCPPort)
	options := pfcp.Options{
		Listen:  netip.AddrPortFrom(netip.MustParseAddr(ownAddress), 0),
		Started: time.Now(),
		Peers:   []netip.Addr{msfu.Addr()},
		Timeout: pfcp.MaxTimeout,
		Log:     check.Log(tb),
	}
	peer := &pfcpPeer{TB: tb, msfu: msfu}
	err := l.Gateway.Do(func() (err error) {
		peer.Endpoint, err = pfcp.Listen(options)
		return err
	})
	check.OK(tb, err)

	var serving sync.WaitGroup
	serving.Go(func() { peer.Serve(nil) })
	tb.Cleanup(serving.Wait)
	return check.Close(tb, peer)
}

// try returns the response to a request that msfu may reject.
func (p *pfcpPeer) try(request *pfcp.Message) *pfcp.Message {
	p.Helper()
	response, err := p.Request(p.Context(), p.msfu, request)
	check.OK(p, err)
	return response
}

// ask returns the response to a request that msfu must accept.
func (p *pfcpPeer) ask(request *pfcp.Message) *pfcp.Message {
	p.Helper()
	response := p.try(request)
	check.OK(p, response.Err())
	return response
}

// expectCause checks that msfu rejects a request with a value of the IE Cause.
func (p *pfcpPeer) expectCause(what string, request *pfcp.Message, cause int) {
	p.Helper()
	err := p.try(request).Err()
	check.Equal(p, what, fmt.Sprint(err), fmt.Sprint("PFCP cause ", cause))
}

// establish fills in the session's ingress address, and returns msfu's SEID for it.
func (p *pfcpPeer) establish(ownSEID uint64, session *pfcp.Session) uint64 {
	p.Helper()
	response := p.ask(p.Establish(ownSEID, *session))
	seid, ingress, err := response.Created()
	check.OK(p, err)
	session.Ingress = ingress
	return seid
}

func sessionToSiteA(l *lab.Lab) *pfcp.Session {
	return &pfcp.Session{
		TMGI: unknownTMGI,
		Rules: pfcp.Rules{
			Senders: []netip.Prefix{netip.PrefixFrom(l.AS.Addr, l.AS.Addr.BitLen())},
			Legs:    []processing.Leg{{Tunnel: l.SiteA.At(lab.TunnelPort)}},
		},
	}
}
