// Package trace hands copies of signalling messages to whoever is tracing them.
//
// Start with tracer.go: the code of each protocol gives its messages to a [Tap], and each [Session] of the
// [Tracer] writes those that it wants to a file. session.go does that, and packet.go has the form in which
// Wireshark reads a message. A tap is given only what may be shown, so its caller takes out secrets and voice.
package trace

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/msf-gateway/msf/internal/pcapng"
)

// Tracer connects the taps of a process to its sessions. The zero value is ready for use.
type Tracer struct {
	// sessions is nil while there are none. It is replaced under mu, and never changed in place.
	sessions atomic.Pointer[[]*Session]
	mu       sync.Mutex
	serial   atomic.Uint32
}

// Start begins a session, which the caller must run. Unless peer is empty, it gets only that peer's messages.
func (t *Tracer) Start(peer string, file *pcapng.File) *Session {
	file.AddInterface(signalling())
	s := &Session{tracer: t, peer: peer, file: file, writtenPolls: map[netip.AddrPort]uint32{}}
	t.mu.Lock()
	defer t.mu.Unlock()
	sessions := append(slices.Clone(t.running()), s)
	t.sessions.Store(&sessions)
	return s
}

func (t *Tracer) remove(s *Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	sessions := slices.DeleteFunc(slices.Clone(t.running()), func(other *Session) bool { return other == s })
	if len(sessions) == 0 {
		t.sessions.Store(nil)
		return
	}
	t.sessions.Store(&sessions)
}

func (t *Tracer) running() []*Session {
	sessions := t.sessions.Load()
	if sessions == nil {
		return nil
	}
	return *sessions
}

// Tap returns a tap whose messages have no peer so far.
func (t *Tracer) Tap() *Tap { return &Tap{tracer: t} }

// Tap takes the messages of some peers. A nil Tap is always off. No method blocks.
type Tap struct {
	tracer *Tracer
	peers  []string
}

// On reports whether any session runs. It costs one atomic load, and so comes before all other work for a trace.
func (t *Tap) On() bool { return t != nil && t.tracer.sessions.Load() != nil }

// For returns a tap whose messages belong to these peers too.
func (t *Tap) For(peers ...string) *Tap {
	if t == nil {
		return nil
	}
	return &Tap{tracer: t.tracer, peers: slices.Concat(t.peers, peers)}
}

// Wanted reports whether any session would take this tap's messages.
func (t *Tap) Wanted() bool {
	return t.On() && slices.ContainsFunc(t.tracer.running(), t.isWantedBy)
}

func (t *Tap) isWantedBy(s *Session) bool { return s.peer == "" || slices.Contains(t.peers, s.peer) }

// Record queues the packets of one message for the sessions that want it. They keep the packets' data.
func (t *Tap) Record(packets ...Packet) {
	for _, s := range t.tracer.running() {
		if t.isWantedBy(s) {
			s.add(packets)
		}
	}
}

// Serial returns another number at each call, by which a caller can tie an answer to its request.
func (t *Tap) Serial() uint32 { return t.tracer.serial.Add(1) }
