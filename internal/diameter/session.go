package diameter

import (
	"crypto/rand"
	"fmt"
)

// The commands and the result of stateful sessions (RFC 6733 section 8).
const (
	ReAuth             = 258
	SessionTermination = 275

	UnknownSession = 5002
)

const authorizeOnly = 0

var (
	reAuthType       = base("Re-Auth-Request-Type", 285, Uint32)
	terminationCause = base("Termination-Cause", 295, Uint32)
)

// NewSession returns a Session-Id that no run of any node gives out again.
func (l *Local) NewSession() string {
	serial := l.serial.Add(1)
	return fmt.Sprintf("%s;%d;%d;%s", l.Host, serial>>32, uint32(serial), rand.Text()[:8])
}

// ReAuth returns a Re-Auth-Request in a session.
func (l *Local) ReAuth(session string, to Identity, body []byte) *Message {
	avps := []AVP{sessionID.Text(session)}
	avps = append(avps, l.origin()...)
	avps = append(avps,
		destinationRealm.Text(to.Realm),
		destinationHost.Text(to.Host),
		authApplicationID.Uint32(l.Application),
		reAuthType.Uint32(authorizeOnly),
	)
	endToEnd := uint32(l.serial.Add(1))
	return l.applicationRequest(ReAuth, endToEnd, avps, body)
}

// Session checks the base AVPs of a Re-Auth-Request or a Session-Termination-Request,
// and returns its Session-Id and its sender.
func (m *Message) Session(command uint32) (id string, from Identity, err error) {
	g := baseDictionary().Decode(m.Body, true)
	id = m.session(g)
	from = g.origin()
	g.Need(destinationRealm).identity()
	if command == ReAuth {
		g.Need(reAuthType).Between(0, 1)
	} else {
		g.Need(terminationCause)
	}
	return id, from, g.Err()
}
