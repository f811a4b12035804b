package mb2server

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/memnet"
	"github.com/msf-gateway/msf/test/wire"
)

const (
	asHost    = string(testAS)
	agentHost = "dra.example.net"
	ourEpoch  = 77
)

// The codes are spelled out from RFC 6733 and TS 29.468, so that a wrong one in the product shows.
const (
	codeAuthApplicationID  = 258
	codeVendorID           = 266
	codeOriginStateID      = 278
	codeRouteRecord        = 282
	codeDestinationHost    = 293
	codeSupportedFeatures  = 628
	codeFeatureListID      = 629
	codeFeatureList        = 630
	codeRestartCounter     = 932
	codeAllocationRequest  = 3509
	codeAllocationResponse = 3510
	codeAllocationResult   = 3511
	codeTMGINumber         = 3516
)

var allocateOne = wire.VendorAVP(codeAllocationRequest, wire.VendorAVP(codeTMGINumber, wire.Number(1)))

var offerHeartbeats = wire.VendorAVP(codeSupportedFeatures, wire.Base(codeVendorID, wire.Number(10415)),
	wire.VendorAVP(codeFeatureListID, wire.Number(1)), wire.VendorAVP(codeFeatureList, wire.Number(1)))

func stateID(id uint32) wire.AVPs { return wire.Base(codeOriginStateID, wire.Number(id)) }

func counter(n uint32) wire.AVPs { return wire.VendorAVP(codeRestartCounter, wire.Number(n)) }

func routeRecord(host string) wire.AVPs { return wire.Base(codeRouteRecord, wire.AVPs(host)) }

// serverRig is a server that leads, with one AS that may connect itself or come through one agent.
type serverRig struct {
	*testing.T
	*rig
	server   *Server
	listener memnet.Listener
	resign   func()
}

// withServer runs a test in a synctest bubble.
func withServer(t *testing.T, test func(*serverRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &serverRig{T: t, rig: newRig(t), listener: memnet.Listen("msfc")}
		from := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		r.server = New(Options{
			Identity: diameter.Identity{Host: "msfc.example.net", Realm: "example.net"},
			Epoch:    ourEpoch,
			Peers: []Peer{
				{Peer: diameter.Peer{Host: asHost, From: from}, Via: []string{agentHost}, ExtendedEvents: true},
				{Peer: diameter.Peer{Host: agentHost, From: from}, Agent: true},
			},
			Watchdog: time.Hour,
			Log:      r.log,
		})
		r.resign = r.server.Lead(r.Term)
		defer func() { r.resign() }()

		var running sync.WaitGroup
		t.Cleanup(running.Wait)
		running.Go(func() { r.server.Run(t.Context(), []net.Listener{r.listener}) })
		test(r)
	})
}

// connect connects a peer whose CER has some more AVPs, and waits until the server has acted on it.
func (r *serverRig) connect(host string, avps ...wire.AVPs) *wire.Peer {
	r.Helper()
	peer := wire.NewPeer(r, check.Must(r.listener.Dial()))
	offer := wire.Base(codeAuthApplicationID, wire.Number(wire.MB2))
	peer.Expect(diameter.Success, wire.CER(host, offer, slices.Concat(avps...)))
	synctest.Wait()
	return peer
}

func (r *serverRig) disconnect(peer *wire.Peer) {
	check.OK(r, peer.Close())
	synctest.Wait()
}

// leadAgain begins a new term, which knows of the AS only what a record says. The last must have been resigned.
func (r *serverRig) leadAgain(stored model.Peer) {
	r.Term = &Term{
		Rules:   r.Rules,
		Outbox:  r.Outbox,
		Peers:   NewPeers([]model.Peer{stored}, r.Rules, r.Outbox, r.log),
		Confirm: func(context.Context) error { return nil },
	}
	r.resign = r.server.Lead(r.Term)
	synctest.Wait()
}

// expectHeld checks how many TMGIs the AS has once the server is idle.
func (r *serverRig) expectHeld(when string, want int) {
	r.Helper()
	synctest.Wait()
	check.Equal(r, "TMGIs "+when, len(r.Rules.Held(testAS)), want)
}
