package client_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/radio"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	identity = "sip:mbms@mc.example"
	ann      = "sip:ann@mc.example"
	gpmsPort = 5000
	// The session identities of the groups.
	fire, police = "sip:f@mc.example", "sip:p@mc.example"
)

var groupAddress = netip.MustParseAddr("239.1.1.1")

// rig is a running client in a synctest bubble. It is in area 1, and in the calls of fire and police.
type rig struct {
	*testing.T
	*client.Client
	stop func()

	mu sync.Mutex
	// sendErr is the outcome of each report, and joinErr that of each join.
	sendErr, joinErr error
	sent             []sipnode.Outgoing
	flows            map[string]func([]byte)
	played           [][]byte
}

// run gives test a client, whose options edit may change.
func run(t *testing.T, edit func(*client.Options), test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, flows: map[string]func([]byte){}}
		o := client.Options{
			ID:       ann,
			Public:   "sip:ann@ims.example",
			PLMN:     mcxtest.Home(),
			SAIs:     []uint16{1},
			Receiver: r,
			Send:     r.send,
			Log:      check.Log(t),
			Groups: []client.Group{
				{Name: "fire", ID: "sip:fire@mc.example", Session: fire},
				{Name: "police", ID: "sip:police@mc.example", Session: police},
			},
			Play: func(_ string, rtp []byte) { r.played = append(r.played, slices.Clone(rtp)) },
		}
		if edit != nil {
			edit(&o)
		}
		r.Client = client.New(o)
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { r.Client.Run(ctx) })
		r.stop = func() {
			cancel()
			running.Wait()
		}
		defer r.stop()
		test(r)
	})
}

func (r *rig) locked(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

// failJoins makes each join fail with err, or succeed again if err is nil.
func (r *rig) failJoins(err error) { r.locked(func() { r.joinErr = err }) }

// failReports does the same for each report.
func (r *rig) failReports(err error) { r.locked(func() { r.sendErr = err }) }

func (r *rig) send(_ context.Context, m sipnode.Outgoing) (err error) {
	if m.Body != nil {
		m.Body = mcxtest.OverTheWire(m.Body)
	}
	r.locked(func() {
		r.sent = append(r.sent, m)
		err = r.sendErr
	})
	return err
}

// flowName returns the last digit of the service ID, and the port.
func flowName(tmgi tmgimap.TMGI, port uint16) string { return fmt.Sprint(tmgi.Hex()[5:6], ":", port) }

func (r *rig) Join(f radio.Flow, deliver func([]byte)) (leave func(), err error) {
	name := flowName(f.TMGI, f.To.Port())
	r.locked(func() {
		err = r.joinErr
		if r.flows[name] != nil {
			err = errors.New("joined twice")
		} else if err == nil {
			r.flows[name] = deliver
		}
	})
	return func() { r.locked(func() { delete(r.flows, name) }) }, err
}

func (*rig) Close() error { return nil }

// expectJoined checks the flows, each written as a service ID and a port.
func (r *rig) expectJoined(want ...string) {
	r.Helper()
	var got []string
	r.locked(func() { got = slices.Sorted(maps.Keys(r.flows)) })
	check.Equal(r, "joined", got, want)
}

// broadcast sends a payload on a port of bearer n.
func (r *rig) broadcast(n uint32, port uint16, payload []byte) {
	var deliver func([]byte)
	r.locked(func() { deliver = r.flows[flowName(mcxtest.TMGI(n), port)] })
	if deliver != nil {
		deliver(payload)
	}
}

func mapMessage(n uint32, name string, port uint16) *subchannel.Control {
	return &subchannel.Control{
		Group:     "sip:" + name + "@mc.example",
		TMGI:      mcxtest.TMGI(n),
		Media:     netip.AddrPortFrom(groupAddress, port),
		AudioLine: 1,
	}
}

// sendControl sends a Map or an Unmap, in the clear, on a port of bearer n.
func (r *rig) sendControl(n uint32, port uint16, control *subchannel.Control) {
	r.broadcast(n, port, check.Must(control.Marshal()))
}

// sendMap maps a group's call to a port of bearer n.
func (r *rig) sendMap(n uint32, name string, port uint16) {
	r.sendControl(n, gpmsPort, mapMessage(n, name, port))
}

// sendUnmap ends a call on bearer 1.
func (r *rig) sendUnmap(name string, port uint16) {
	r.sendControl(1, port, &subchannel.Control{Unmap: true, Group: "sip:" + name + "@mc.example"})
}

// takeRequests returns the requests since the last call.
func (r *rig) takeRequests() (sent []sipnode.Outgoing) {
	synctest.Wait()
	r.locked(func() {
		sent = r.sent
		r.sent = nil
	})
	return sent
}

// expectReports checks the requests since the last call, as [mcxtest.Summary] writes them.
func (r *rig) expectReports(want ...string) {
	r.Helper()
	var lines []string
	for _, m := range r.takeRequests() {
		if m.Body == nil {
			lines = append(lines, fmt.Sprint("register ", !m.Deregister))
		} else {
			lines = append(lines, mcxtest.Summary(m.Body))
		}
	}
	check.Equal(r, "reports", lines, want)
}

// expectNoReport checks that nothing is reported for a long time.
func (r *rig) expectNoReport() {
	r.Helper()
	time.Sleep(time.Minute)
	r.expectReports()
}

// announcement is that of bearer n. Without areas it is a cancellation.
func announcement(n uint32, sais ...uint16) *body.Body {
	a := &usage.Bearer{TMGI: mcxtest.TMGI(n), SAIs: sais}
	b := &body.Body{Usage: []usage.Info{{Announcements: []usage.Announcement{{Bearer: a}}}}, User: ann}
	if sais != nil {
		a.QCI = 65
		a.GPMS = 2
		b.SDP = &subchannel.Description{Origin: netip.MustParseAddr("192.0.2.10"), Lines: []subchannel.Line{
			{Kind: subchannel.Audio},
			{Kind: subchannel.Application, Address: netip.AddrPortFrom(groupAddress, gpmsPort)},
		}}
	}
	return b
}

func bearerIn(b *body.Body) *usage.Bearer { return b.Usage[0].Announcements[0].Bearer }

func incoming(b *body.Body) sipnode.Incoming {
	return sipnode.Incoming{Identities: []string{identity}, MCPTT: true, Body: mcxtest.OverTheWire(b)}
}

// deliver gives the client a message, which it must accept.
func (r *rig) deliver(b *body.Body) {
	r.Helper()
	check.Equal(r, "the answer", r.Handle(incoming(b)), nil)
	synctest.Wait()
}

// event gives the client an event about bearers, or about all.
func (r *rig) event(kind client.Kind, bearers ...uint32) {
	r.Helper()
	e := client.Event{Kind: kind}
	for _, n := range bearers {
		e.TMGIs = append(e.TMGIs, mcxtest.TMGI(n))
	}
	check.OK(r, r.HandleEvent(e))
	synctest.Wait()
}

func (r *rig) moveTo(sais ...uint16) {
	r.Helper()
	check.OK(r, r.HandleEvent(client.Event{Kind: client.Areas, SAIs: sais}))
}

// joinCall has the client listen to fire on port 5004 of bearer 1.
func (r *rig) joinCall() {
	r.Helper()
	r.deliver(announcement(1, 1))
	r.sendMap(1, "fire", 5004)
	r.expectReports("listening 1 general", "listening 1 "+fire)
}
