package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"os/exec"
	"sync"
	"sync/atomic"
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
	to netip.AddrPort
}

func newPFCPPeer(tb testing.TB, l *lab.Lab, from string) *pfcpPeer {
	p := &pfcpPeer{TB: tb, to: netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), lab.PFCPPort)}
	check.OK(tb, l.Gateway.Do(func() (err error) {
		p.Endpoint, err = pfcp.Listen(pfcp.Options{
			Listen: netip.AddrPortFrom(netip.MustParseAddr(from), 0), Started: time.Now(), Peers: []netip.Addr{p.to.Addr()}, Timeout: pfcp.MaxTimeout, Log: check.Log(tb),
		})
		return err
	}))
	var serving sync.WaitGroup
	serving.Go(func() { p.Serve(nil) })
	tb.Cleanup(serving.Wait)
	return check.Close(tb, p)
}

func (p *pfcpPeer) try(request *pfcp.Message) *pfcp.Message {
	p.Helper()
	response, err := p.Request(p.Context(), p.to, request)
	check.OK(p, err)
	return response
}

func (p *pfcpPeer) ask(request *pfcp.Message) *pfcp.Message {
	p.Helper()
	response := p.try(request)
	check.OK(p, response.Err())
	return response
}

// establish gives s its address, and returns msfu's SEID.
func (p *pfcpPeer) establish(seid uint64, s *pfcp.Session) (theirs uint64) {
	p.Helper()
	theirs, ingress, err := p.ask(p.Establish(seid, *s)).Created()
	check.OK(p, err)
	s.Ingress = ingress
	return theirs
}

func sessionToSiteA(l *lab.Lab) *pfcp.Session {
	return &pfcp.Session{TMGI: unknownTMGI, Rules: pfcp.Rules{
		Senders: []netip.Prefix{netip.PrefixFrom(l.AS.Addr, l.AS.Addr.BitLen())}, Legs: []processing.Leg{{Tunnel: l.SiteA.At(lab.TunnelPort)}},
	}}
}

// monologue is voice that goes on while a test does its worst.
type monologue struct {
	*rig
	receivers []*lab.Receiver
	sent      atomic.Int64
	stop      func()
}

func (r *rig) startMonologue(to netip.AddrPort, receivers ...*lab.Receiver) *monologue {
	const most = 1 << 16 // RTP numbers no more.
	ctx, cancel := context.WithCancel(r.Context())
	var talking sync.WaitGroup
	m := &monologue{rig: r, receivers: receivers, stop: func() { cancel(); talking.Wait() }}
	talking.Go(func() {
		for n := 0; n < most && ctx.Err() == nil; n += 4 {
			if err := r.Talk(context.WithoutCancel(ctx), to, n, 4, 2*time.Millisecond); err != nil {
				r.Error(err)
				return
			}
			m.sent.Add(4)
		}
	})
	r.Cleanup(m.stop)
	return m
}

// unbroken waits for more packets to be sent, and until every one so far has been heard.
func (m *monologue) unbroken(when string) {
	m.Helper()
	want := int(m.sent.Load()) + 20
	check.Eventually(m, "more is sent", func() bool { return int(m.sent.Load()) >= want })
	for _, receiver := range m.receivers {
		check.Eventually(m, "nothing is missing "+when, func() bool { return receiver.Tally().Intact >= int(m.sent.Load()) })
	}
}

func (m *monologue) end() {
	m.Helper()
	m.stop()
	n := int(m.sent.Load())
	for _, receiver := range m.receivers {
		check.Equal(m, "what a receiver heard", receiver.Await(m.Context(), n, check.Patience), lab.Tally{Received: n, Intact: n})
	}
	m.Logf("%d packets, none lost", n)
}

// runMSFU runs msfu to its end with a daemon's file, and returns its output and how it ended.
func (r *rig) runMSFU(d *lab.Daemon, args ...string) string {
	var output []byte
	ctx, cancel := context.WithTimeout(r.Context(), check.Patience)
	defer cancel()
	err := r.Gateway.Do(func() (err error) {
		output, err = exec.CommandContext(ctx, r.Binaries.MSFU, append(args, "--config", d.ConfigFile())...).CombinedOutput()
		return err
	})
	return fmt.Sprint(string(output), err)
}
