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

	maxHops           = 32
	maxSessionID      = 1024
	maxErrorText      = 256
	maxURI            = 512
	noStateMaintained = 1 // A value of Auth-Session-State.
)

// Identity names a node.
type Identity struct {
	Host  string
	Realm string
}

// Fold returns the form in which host names and realms are compared.
func Fold(name string) string { return strings.ToLower(strings.TrimSuffix(name, ".")) }

// Local is this node, and the one application that it speaks.
type Local struct {
	Identity
	Application uint32
	// Stateful means that a session spans several requests. Otherwise each request is a session of its own.
	Stateful bool
	// StateID, unless 0, is the Origin-State-Id.
	StateID uint32
	// serial has the last End-to-End Identifier in its low half, and the node's start time in its high half.
	serial atomic.Uint64
}

// NewLocal returns a node whose identifiers differ from those of its former runs.
func NewLocal(id Identity, application, stateID uint32) *Local {
	l := &Local{Identity: id, Application: application, StateID: stateID}
	now := uint32(time.Now().Unix())
	// RFC 6733 section 3 suggests 12 bits of the time and 20 random bits.
	firstEndToEnd := now<<20 | rand.Uint32N(1<<20)
	l.serial.Store(uint64(now)<<32 | uint64(firstEndToEnd))
	return l
}

func (l *Local) origin() []AVP { return []AVP{originHost.Text(l.Host), originRealm.Text(l.Realm)} }

// withState appends the Origin-State-Id, if the node has one.
func (l *Local) withState(avps ...AVP) []AVP {
	if l.StateID != 0 {
		return append(avps, originStateID.Uint32(l.StateID))
	}
	return avps
}

// baseRequest returns a request between neighbours.
func (l *Local) baseRequest(command uint32, avps ...AVP) *Message {
	header := diam.Header{CommandFlags: diam.RequestFlag, CommandCode: command, EndToEndID: uint32(l.serial.Add(1))}
	avps = append(l.origin(), avps...)
	return &Message{header: header, Body: Append(nil, avps...)}
}

// Request returns a request of the application. to.Host may be empty.
func (l *Local) Request(command uint32, to Identity, priority uint8, body []byte) *Message {
	serial := l.serial.Add(1)
	session := fmt.Sprintf("%s;%d;%d", l.Host, serial>>32, uint32(serial))
	avps := []AVP{sessionID.Text(session)}
	if priority != DefaultPriority {
		avps = append(avps, drmp.Uint32(uint32(priority)))
	}
	avps = append(avps, authApplicationID.Uint32(l.Application), authSessionState.Uint32(noStateMaintained))
	avps = append(avps, l.origin()...)
	avps = append(avps, destinationRealm.Text(to.Realm))
	if to.Host != "" {
		avps = append(avps, destinationHost.Text(to.Host))
	}
	return l.applicationRequest(command, uint32(serial), avps, body)
}

// applicationRequest puts a request together from its base AVPs and the application's encoded ones.
func (l *Local) applicationRequest(command, endToEnd uint32, baseAVPs []AVP, body []byte) *Message {
	header := diam.Header{
		CommandFlags:  diam.RequestFlag | diam.ProxiableFlag,
		CommandCode:   command,
		ApplicationID: l.Application,
		EndToEndID:    endToEnd,
	}
	encoded := Append(nil, l.withState(baseAVPs...)...)
	return &Message{header: header, Body: append(encoded, body...)}
}

// Retransmission returns a request marked as one that may have arrived before.
func (m *Message) Retransmission() *Message {
	again := *m
	again.header.CommandFlags |= diam.RetransmittedFlag
	return &again
}

// Answer returns the answer to a request, however malformed that is. Its result is success if err is nil.
// body holds the application's encoded AVPs.
func (l *Local) Answer(request *Message, err error, body []byte) *Message {
	result := resultOf(err)
	answer := &Message{header: request.header}
	answer.header.CommandFlags &= diam.ProxiableFlag

	avps, proxyInfos := echoedAVPs(request)
	if result.IsProtocolError() {
		answer.header.CommandFlags |= diam.ErrorFlag
	} else if request.header.ApplicationID == l.Application && !l.Stateful {
		avps = append(avps, authApplicationID.Uint32(l.Application), authSessionState.Uint32(noStateMaintained))
	}
	avps = append(avps, l.origin()...)
	avps = append(avps, resultCode.Uint32(result.Code))
	if request.Command() != disconnectPeer {
		avps = l.withState(avps...)
	}
	avps = result.appendDetails(avps)

	answer.Body = Append(nil, avps...)
	answer.Body = append(answer.Body, body...)
	answer.Body = Append(answer.Body, proxyInfos...)
	return answer
}

// resultOf returns the result with which to answer. The text of an unforeseen error is not for the peer.
func resultOf(err error) *Error {
	if err == nil {
		return &Error{Code: Success}
	}
	if result, ok := errors.AsType[*Error](err); ok {
		return result
	}
	return &Error{Code: UnableToComply, Text: "internal error"}
}

// echoedAVPs returns what an answer copies from its request: the Session-Id, if there is one, and each Proxy-Info.
func echoedAVPs(request *Message) (session, proxyInfos []AVP) {
	for f, err := range frames(request.Body) {
		if err != nil || f.vendor != 0 {
			continue
		}
		switch {
		case f.code == sessionID.Code && session == nil && len(f.data) <= maxSessionID:
			session = []AVP{sessionID.Bytes(f.data)}
		case f.code == proxyInfo.Code && len(proxyInfos) < maxHops:
			proxyInfos = append(proxyInfos, proxyInfo.Bytes(f.data))
		}
	}
	return session, proxyInfos
}

// appendDetails appends the AVPs that explain a result.
func (e *Error) appendDetails(avps []AVP) []AVP {
	if e.Text != "" {
		avps = append(avps, errorMessage.Text(e.Text))
	}
	for _, uri := range e.Redirects {
		avps = append(avps, redirectHost.Text(uri))
	}
	if e.failed != nil {
		avps = append(avps, failedAVP.Bytes(e.failed))
	}
	return avps
}

func truncate(text string, maxLength int) string {
	return text[:min(len(text), maxLength)]
}

// Envelope is the base protocol's part of an application's request.
type Envelope struct {
	Origin      Identity
	Destination Identity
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
	e.Destination.Host = g.Get(destinationHost).identity()
	e.Destination.Realm = g.Need(destinationRealm).identity()
	priority := g.Get(drmp)
	if priority.IsSet() {
		e.Priority = uint8(priority.Between(0, LowestPriority))
	}
	for _, hop := range g.All(routeRecord, maxHops) {
		e.Route = append(e.Route, hop.identity())
	}

	// These are read only to check how often they occur.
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
	return Identity{Host: g.Need(originHost).identity(), Realm: g.Need(originRealm).identity()}
}

// OriginHost returns the Origin-Host of a message, unchecked.
func (m *Message) OriginHost() string { return string(Encoded(m.Body).First(originHost)) }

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
			h.Write(f.raw)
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
		code = g.Get(experimentalResult).Group().Get(experimentalResultCode)
	}
	isSuccess := code.Uint32()/1000 == 2
	if code.IsSet() && !isSuccess {
		text := g.Get(errorMessage).Text()
		refusal := &Error{Code: code.Uint32(), Text: truncate(text, maxErrorText)}
		for _, uri := range g.All(redirectHost, maxHops) {
			refusal.Redirects = append(refusal.Redirects, truncate(uri.Text(), maxURI))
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
