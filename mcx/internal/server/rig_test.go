package server_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/inner"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	identity = "sip:mbms@mc.example"
	hold     = 30 * time.Second
	statusOK = 200
	// Bearer n takes its MB2-U datagrams at port mb2uBasePort + n.
	mb2uBasePort = 20000
)

func mcpttID(name string) string   { return "sip:" + name + "@mc.example" }
func publicID(name string) string  { return "sip:" + name + "@ims.example" }
func sessionID(name string) string { return "sip:call-" + name + "@mc.example;gr=1" }

func nameIn(uri string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(uri, "sip:"), "@")
	return name
}

// options has the groups fire and police. Ann, Bob and Cy are in fire, and Ann is in police too.
func options() server.Options {
	o := server.Options{
		Identity: identity,
		Source:   netip.MustParseAddr("192.0.2.10"),
		Rate:     1000,
		Hold:     hold,
		Voice:    subchannel.Line{Kind: subchannel.Audio, PayloadType: 97, Codec: "AMR-WB/16000/1", Multiplexed: true},
	}
	for i, name := range []string{"fire", "police"} {
		group := server.Group{Name: name, ID: mcpttID(name), Session: sessionID(name), Port: 7100 + uint16(i)}
		o.Groups = append(o.Groups, group)
	}
	for i, name := range []string{"ann", "bob", "cy"} {
		o.Users = append(o.Users, server.User{
			ID:     mcpttID(name),
			Public: publicID(name),
			Media:  netip.AddrFrom4([4]byte{198, 51, 100, byte(i)}),
			Groups: []string{"fire"},
		})
	}
	o.Users[0].Groups = []string{"fire", "police"}
	return o
}

// bearer returns the bearer named "bN", which has TMGI n and subchannels for two calls.
func bearer(n uint8) server.Bearer {
	return server.Bearer{
		Name: fmt.Sprint("b", n),
		To:   netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), mb2uBasePort+uint16(n)),
		Layout: server.Layout{
			TMGI:  mcxtest.TMGI(uint32(n)),
			GPMS:  netip.AddrPortFrom(netip.AddrFrom4([4]byte{239, 1, 1, n}), 5000),
			Ports: []uint16{5004, 5006},
		},
		Offer: server.Offer{QCI: 65, SAIs: []uint16{1}},
	}
}

// rig is a running server in a synctest bubble. It records what the server would send.
type rig struct {
	*testing.T
	*server.Server
	options server.Options

	mu sync.Mutex
	// answer, if set, gives the outcome of each message.
	answer    func(to string, b *body.Body) error
	messages  map[string][]*body.Body
	datagrams []string
	// payloads are those of the datagrams that went on a bearer.
	payloads [][]byte
}

// run gives test a server with [options], which edit may change.
func run(t *testing.T, edit func(*server.Options), test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, options: options(), messages: map[string][]*body.Body{}}
		r.options.Send = r.send
		r.options.Write = r.write
		r.options.Log = check.Log(t)
		if edit != nil {
			edit(&r.options)
		}
		r.Server = server.New(r.options)
		var running sync.WaitGroup
		running.Go(func() { r.Server.Run(t.Context()) })
		t.Cleanup(running.Wait)
		test(r)
	})
}

func (r *rig) send(_ context.Context, m sipnode.Outgoing) error {
	name := nameIn(m.To)
	fromServer := m.Assert && m.From == identity
	toItsUser := name == nameIn(m.Body.User) && m.To == publicID(name)
	if !fromServer || !toItsUser {
		r.Errorf("a message has the wrong identities: %+v", m)
	}

	b := mcxtest.OverTheWire(m.Body)
	r.mu.Lock()
	r.messages[name] = append(r.messages[name], b)
	answer := r.answer
	r.mu.Unlock()
	if answer == nil {
		return nil
	}
	return answer(name, b)
}

func (r *rig) answerWith(answer func(to string, b *body.Body) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answer = answer
}

// write records a unicast datagram as the user's name, and any other as "BEARER:PORT CONTENT".
func (r *rig) write(datagram []byte, to netip.AddrPort) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var line string
	i := slices.IndexFunc(r.options.Users, func(u server.User) bool { return u.Media == to.Addr() })
	if i >= 0 {
		line = nameIn(r.options.Users[i].ID)
	} else {
		packet, _ := inner.Parse(datagram) // The line shows a bad one.
		line = fmt.Sprintf("b%d:%d %s", to.Port()-mb2uBasePort, packet.To.Port(), describe(packet.Payload))
		r.payloads = append(r.payloads, packet.Payload)
	}
	r.datagrams = append(r.datagrams, line)
	return nil
}

// describe returns a payload in a few words, such as "voice" or "map fire 5004".
func describe(payload []byte) string {
	if subchannel.IsRTP(payload) {
		return "voice"
	}
	messages, err := subchannel.ParseMessages(payload, mcxtest.Home())
	if err != nil || messages == nil {
		return "unreadable"
	}
	form := map[bool]string{true: " 5g"}
	switch m := messages[0].(type) {
	case *subchannel.Paging:
		return "page " + nameIn(m.Group) + form[m.MBS]
	case *subchannel.Announcement:
		return "announce " + m.TMGI.String() + form[m.Session.IsValid()]
	case *subchannel.Control:
		if m.Unmap {
			return "unmap " + nameIn(m.Group) + form[m.MBS]
		}
		return fmt.Sprintf("map %s %d%s", nameIn(m.Group), m.Media.Port(), form[m.MBS])
	}
	return "unreadable"
}

// advance lets time go by, and everything that is due happen.
func (*rig) advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// takeMessages returns the messages to a user since the last call.
func (r *rig) takeMessages(name string) []*body.Body {
	r.advance(20 * time.Millisecond)
	r.mu.Lock()
	defer r.mu.Unlock()
	messages := r.messages[name]
	delete(r.messages, name)
	return messages
}

// expectMessages checks the messages to a user since the last call.
func (r *rig) expectMessages(name string, want ...string) {
	r.Helper()
	var lines []string
	for _, b := range r.takeMessages(name) {
		lines = append(lines, mcxtest.Summary(b))
	}
	check.Equal(r, "messages to "+name, lines, want)
}

// expectDatagrams checks the datagrams since the last call.
func (r *rig) expectDatagrams(want ...string) {
	r.Helper()
	check.Equal(r, "datagrams", r.takeDatagrams(), want)
}

func (r *rig) takeDatagrams() (datagrams []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	datagrams = r.datagrams
	r.datagrams = nil
	r.payloads = nil
	return datagrams
}

// expectVoice checks where one packet of a group goes.
func (r *rig) expectVoice(group string, want ...string) {
	r.Helper()
	r.takeDatagrams()
	r.Voice(group, media.Voice(0))
	r.expectDatagrams(want...)
}

// expectStatus gives the server a request, and checks the SIP status of its answer.
func (r *rig) expectStatus(what string, in sipnode.Incoming, want int) {
	r.Helper()
	status := statusOK
	refusal := r.Handle(in)
	if refusal != nil {
		status = refusal.Status
	}
	check.Equal(r, what, status, want)
}

func registration(name string) sipnode.Incoming { return sipnode.Incoming{Registered: publicID(name)} }

func reportFrom(name string, info usage.Info) sipnode.Incoming {
	return sipnode.Incoming{
		Identities: []string{publicID(name)},
		MCPTT:      true,
		Body:       mcxtest.OverTheWire(&body.Body{Usage: []usage.Info{info}, User: mcpttID(name)}),
	}
}

// report has each user send a report, which must be taken.
func (r *rig) report(info usage.Info, names ...string) {
	r.Helper()
	for _, name := range names {
		check.Equal(r, "the answer to "+name, r.Handle(reportFrom(name, info)), nil)
	}
}

// listening is a report about bearer n: about the calls of groups, or else its general purpose subchannel.
func listening(n uint32, groups ...string) usage.Info {
	status := usage.Listening{Listening: true, TMGIs: []tmgimap.TMGI{mcxtest.TMGI(n)}, GeneralPurpose: groups == nil}
	for _, group := range groups {
		status.Sessions = append(status.Sessions, sessionID(group))
	}
	return usage.Info{Listening: []usage.Listening{status}}
}

func notListening(n uint32, groups ...string) usage.Info {
	info := listening(n, groups...)
	info.Listening[0].Listening = false
	return info
}

// suspending is a report that bearer n is about to be suspended.
func suspending(n uint32) usage.Info {
	return usage.Info{Suspensions: []usage.Suspension{{Suspending: true, TMGIs: []tmgimap.TMGI{mcxtest.TMGI(n)}}}}
}

func notSuspending(n uint32) usage.Info {
	info := suspending(n)
	info.Suspensions[0].Suspending = false
	return info
}

// startCall brings up bearer 1 with a call of fire on port 5004, which the users listen to.
func (r *rig) startCall(names ...string) {
	r.Helper()
	r.SetBearer(bearer(1))
	r.advance(20 * time.Millisecond)
	r.report(listening(1), names...)
	r.Voice("fire", media.Voice(0))
	r.report(listening(1, "fire"), names...)
	r.takeDatagrams()
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.messages)
}
