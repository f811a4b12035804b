package diameter

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/fiorix/go-diameter/v4/diam"
)

const (
	// DefaultPriority is the DRMP of a message without one (RFC 7944 section 8).
	DefaultPriority = 10
	// LowestPriority is the DRMP of the least important messages; 0 is the highest.
	LowestPriority = 15

	maxHops      = 32
	maxSessionID = 1024
	maxErrorText = 256
	maxURI       = 512
	stateless    = 1 // NO_STATE_MAINTAINED
)

// Identity names a node.
type Identity struct{ Host, Realm string }

// Fold returns the form in which host names and realms are compared.
func Fold(name string) string { return strings.ToLower(strings.TrimSuffix(name, ".")) }

// Local is this node, and the one application that it speaks.
type Local struct {
	Identity
	Application uint32
	// Stateful means that its sessions last. Otherwise each request and its answer are one.
	Stateful bool
	// StateID, unless 0, is the Origin-State-Id.
	StateID uint32
	// serial is the End-to-End Identifier given out last, and above it the start time.
	serial atomic.Uint64
}

// NewLocal returns a node whose identifiers differ from those of its former runs.
func NewLocal(id Identity, application, stateID uint32) *Local {
	l := &Local{Identity: id, Application: application, StateID: stateID}
	now := uint32(time.Now().Unix())
	l.serial.Store(uint64(now)<<32 | uint64(now<<20|rand.Uint32N(1<<20)))
	return l
}

func (l *Local) origin() []AVP { return []AVP{originHost.Text(l.Host), originRealm.Text(l.Realm)} }

func (l *Local) withState(avps ...AVP) []AVP {
	if l.StateID != 0 {
		return append(avps, originStateID.Uint32(l.StateID))
	}
	return avps
}

// baseRequest returns a request between neighbours.
func (l *Local) baseRequest(command uint32, avps ...AVP) *Message {
	header := diam.Header{CommandFlags: diam.RequestFlag, CommandCode: command, EndToEndID: uint32(l.serial.Add(1))}
	return &Message{header, Append(nil, append(l.origin(), avps...)...)}
}

// Request returns a request of the application. to.Host may be empty.
func (l *Local) Request(command uint32, to Identity, priority uint8, body []byte) *Message {
	serial := l.serial.Add(1)
	avps := []AVP{sessionID.Text(fmt.Sprintf("%s;%d;%d", l.Host, serial>>32, uint32(serial)))}
	if priority != DefaultPriority {
		avps = append(avps, drmp.Uint32(uint32(priority)))
	}
	avps = append(append(avps, authApplicationID.Uint32(l.Application), authSessionState.Uint32(stateless)), l.origin()...)
	avps = append(avps, destinationRealm.Text(to.Realm))
	if to.Host != "" {
		avps = append(avps, destinationHost.Text(to.Host))
	}
	header := diam.Header{CommandFlags: diam.RequestFlag | diam.ProxiableFlag, CommandCode: command, ApplicationID: l.Application, EndToEndID: uint32(serial)}
	return &Message{header, append(Append(nil, l.withState(avps...)...), body...)}
}

// Again returns a request marked as one that may have arrived before.
func (m *Message) Again() *Message {
	again := *m
	again.header.CommandFlags |= diam.RetransmittedFlag
	return &again
}

// Answer returns the answer to a request, however broken: success with a body of
// the application's AVPs, or else the error.
func (l *Local) Answer(request *Message, err error, body []byte) *Message {
	outcome, known := errors.AsType[*Error](err)
	if err == nil {
		outcome = &Error{Code: Success}
	} else if !known {
		outcome = &Error{Code: UnableToComply, Text: "internal error"}
	}
	answer := &Message{header: request.header}
	answer.header.CommandFlags &= diam.ProxiableFlag
	var first, last []AVP
	for f, err := range frames(request.Body) {
		switch {
		case err != nil || f.vendor != 0:
		case f.code == sessionID.Code && first == nil && len(f.data) <= maxSessionID:
			first = []AVP{sessionID.Bytes(f.data)}
		case f.code == proxyInfo.Code && len(last) < maxHops:
			last = append(last, proxyInfo.Bytes(f.data))
		}
	}
	if outcome.Code/1000 == 3 {
		answer.header.CommandFlags |= diam.ErrorFlag
	} else if request.header.ApplicationID == l.Application && !l.Stateful {
		first = append(first, authApplicationID.Uint32(l.Application), authSessionState.Uint32(stateless))
	}
	first = append(append(first, l.origin()...), resultCode.Uint32(outcome.Code))
	if request.Command() != disconnectPeer {
		first = l.withState(first...)
	}
	if outcome.Text != "" {
		first = append(first, errorMessage.Text(outcome.Text))
	}
	for _, uri := range outcome.Redirects {
		first = append(first, redirectHost.Text(uri))
	}
	if outcome.failed != nil {
		first = append(first, failedAVP.Bytes(outcome.failed))
	}
	answer.Body = Append(append(Append(nil, first...), body...), last...)
	return answer
}

// Envelope is the base protocol's part of an application's request.
type Envelope struct {
	Origin, Destination Identity
	// Route lists the nodes that the request passed before our neighbour.
	Route    []string
	Priority uint8
}

// Envelope checks and returns the base AVPs of a request.
func (m *Message) Envelope() (Envelope, error) {
	g := baseDictionary().Decode(m.Body, true)
	m.session(g)
	g.Need(authSessionState).Between(0, 1)
	e := Envelope{Origin: g.origin(), Priority: DefaultPriority}
	e.Destination = Identity{g.Get(destinationHost).identity(), g.Need(destinationRealm).identity()}
	priority := g.Get(drmp)
	if priority.IsSet() {
		e.Priority = uint8(priority.Between(0, LowestPriority))
	}
	for _, hop := range g.All(routeRecord, maxHops) {
		e.Route = append(e.Route, hop.identity())
	}
	g.All(proxyInfo, maxHops)
	g.Get(originStateID)
	return e, g.Err()
}

// session checks what every request of an application has, and returns the Session-Id.
func (m *Message) session(g Group) string {
	id := g.Need(sessionID)
	if len(id.Text()) == 0 || len(id.Text()) > maxSessionID || !utf8.ValidString(id.Text()) {
		id.Refuse(InvalidAVPValue, fmt.Sprintf("must be 1 to %d octets of UTF-8", maxSessionID))
	}
	g.Need(authApplicationID).Between(m.header.ApplicationID, m.header.ApplicationID)
	return id.Text()
}

func (g Group) origin() Identity {
	return Identity{g.Need(originHost).identity(), g.Need(originRealm).identity()}
}

// Digest is the same for a request and its retransmissions, in any process.
type Digest [12]byte

func (d Digest) String() string { return base64.RawURLEncoding.EncodeToString(d[:]) }

// Digest sums up what a retransmission repeats, whatever its path: the End-to-End
// Identifier, which some clients use twice, the Session-Id and the application's AVPs.
func (m *Message) Digest() Digest {
	h := sha256.New()
	h.Write(binary.BigEndian.AppendUint32(nil, m.EndToEnd()))
	for f, err := range frames(m.Body) {
		if err != nil || f.vendor != 0 || f.code == sessionID.Code {
			h.Write(f.whole)
		}
	}
	return Digest(h.Sum(nil))
}

// IsRepeated reports whether a request is marked as one that may have arrived before.
func (m *Message) IsRepeated() bool { return m.header.CommandFlags&diam.RetransmittedFlag != 0 }

// Result returns who gave an answer, and its [*Error] unless it is a success.
func (m *Message) Result() (Identity, error) {
	g := baseDictionary().Decode(m.Body, false)
	from := g.origin()
	code := g.Get(resultCode)
	if !code.IsSet() {
		code = g.Get(experimental).Group().Get(experimentalCode)
	}
	if code.IsSet() && code.Uint32()/1000 != 2 {
		text := g.Get(errorMessage).Text()
		refusal := &Error{Code: code.Uint32(), Text: text[:min(len(text), maxErrorText)]}
		for _, uri := range g.All(redirectHost, maxHops) {
			refusal.Redirects = append(refusal.Redirects, uri.Text()[:min(len(uri.Text()), maxURI)])
		}
		return from, refusal
	}
	if err := *g.fault; err != nil {
		return from, fmt.Errorf("malformed answer: %s", err.Text)
	}
	if !code.IsSet() && m.header.CommandFlags&diam.ErrorFlag != 0 {
		return from, errors.New("malformed answer: an error without a result code")
	}
	return from, nil
}
