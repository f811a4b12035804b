package mikey

import (
	"bytes"
	"crypto/subtle"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// maxSkew is how far the time of a message may be from the receiver's clock.
	maxSkew = 5 * time.Minute
	// maxReceived is how many keys an identity remembers.
	maxReceived = 256
)

// Identity is a server's or a user's URI, with the secrets that a KMS issued for it.
// Its peers must be of the same KMS. It is safe for concurrent use.
type Identity struct {
	uri string

	mu       sync.Mutex
	sets     []*keySet
	received []*Key // the most recent last
}

// NewIdentity reads a KMS's answers in UTF-8 (TS 33.180 D.3), which between them hold
// its certificate and a key set of uri for one or more key periods. It checks each set
// against the certificate. A URI is compared octet by octet, here and in messages.
func NewIdentity(uri string, documents ...[]byte) (*Identity, error) {
	if err := checkURI(uri); err != nil {
		return nil, err
	}
	i := &Identity{uri: uri}
	if err := i.Update(documents...); err != nil {
		return nil, err
	}
	return i, nil
}

func checkURI(uri string) error {
	if uri == "" || len(uri) > maxURI {
		return fmt.Errorf("an identity has 1 to %d octets", maxURI)
	}
	return nil
}

// Update replaces the secrets, as each new key period requires. On error it changes nothing.
func (i *Identity) Update(documents ...[]byte) error {
	sets, err := readKeySets(i.uri, documents)
	if err != nil {
		return err
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	i.sets = sets
	return nil
}

func (i *Identity) setFor(at time.Time) (*keySet, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	for _, s := range i.sets {
		if s.covers(at) {
			return s, nil
		}
	}
	return nil, fmt.Errorf("%s has no key set for %s; fetch one from the KMS", i.uri, at.UTC().Format(time.RFC3339))
}

// Expiry returns when the key periods that follow now without a gap run out. If no
// key set covers now, that is now.
func (i *Identity) Expiry(now time.Time) time.Time {
	for {
		s, err := i.setFor(now)
		if err != nil {
			return now
		}
		now = time.Unix((s.period+1)*s.kms.period+s.kms.offset-ntpEpoch, 0)
	}
}

// Wrap returns a signed I_MESSAGE that gives a key to one user. The first for each
// key, user and key period costs milliseconds, and the next ones a hundredth of that.
func (i *Identity) Wrap(key *Key, to string, now time.Time) ([]byte, error) {
	return i.wrap(key, to, now, false)
}

// Revoke is [Identity.Wrap] for a message that takes a MuSiK out of use.
func (i *Identity) Revoke(key *Key, to string, now time.Time) ([]byte, error) {
	return i.wrap(key, to, now, true)
}

func (i *Identity) wrap(key *Key, to string, now time.Time, revoked bool) ([]byte, error) {
	s, err := i.setFor(now)
	if err = errors.Join(err, checkURI(to)); err != nil {
		return nil, err
	}
	m := message{
		id: key.id, random: key.random, sealed: key.sealFor(s.kms, s.kms.uid(to, s.period)),
		timestamp: uint64(now.Unix()+ntpEpoch)<<32 | uint64(now.Nanosecond())<<32/uint64(time.Second),
	}
	m.identities[roleInitiator], m.identities[roleResponder] = i.uri, to
	m.identities[roleInitiatorKMS], m.identities[roleResponderKMS] = s.kms.uri, s.kms.uri
	if revoked || key.id.Purpose() == MuSiK {
		m.parameters = key.sealParameters(revoked, now)
	}
	b := m.unsigned()
	signature := s.signer.Sign(b)
	return append(b, signature[:]...), nil
}

// Delivery is what an I_MESSAGE says.
type Delivery struct {
	Key     *Key
	Revoked bool
	// Sent orders deliveries: one that is older than the last is a replay.
	Sent time.Time
}

// Unwrap checks that an I_MESSAGE was signed by from, for this identity, within five
// minutes of now, and decrypts its key. A key that is among the last 256 comes back as
// the same [Key], so that delivering it again does not make old packets new.
func (i *Identity) Unwrap(iMessage []byte, from string, now time.Time) (Delivery, error) {
	m, err := parse(iMessage)
	if err != nil {
		return Delivery{}, fmt.Errorf("I_MESSAGE: %w", err)
	}
	// NTP's seconds wrap in 2036, so they are taken as a distance from now.
	ahead := int32(uint32(m.timestamp>>32) - uint32(now.Unix()+ntpEpoch))
	d := Delivery{Sent: time.Unix(now.Unix()+int64(ahead), int64(uint64(uint32(m.timestamp))*uint64(time.Second)>>32))}
	off := d.Sent.Sub(now).Abs()
	if off > maxSkew {
		return Delivery{}, fmt.Errorf("the message's time is %s from ours, and may be %s", off.Round(time.Second), maxSkew)
	}
	s, err := i.setFor(d.Sent)
	if err != nil {
		return Delivery{}, err
	}
	if err := m.checkParties(s, from, i.uri); err != nil {
		return Delivery{}, err
	}
	if !s.kms.authentication.Verify(s.kms.uid(from, s.period), iMessage[:len(iMessage)-len(m.signature)], m.signature) {
		return Delivery{}, fmt.Errorf("the signature is not that of %s", from)
	}
	secret, err := s.receiver.Open(m.sealed)
	if err != nil {
		return Delivery{}, err
	}
	key := newKey(m.id, secret, m.random, m.session)
	if m.parameters != nil || m.id.Purpose() == MuSiK {
		if d.Revoked, err = key.revokedBy(m.parameters); err != nil {
			return Delivery{}, err
		}
	}
	d.Key = i.remember(key)
	return d, nil
}

// checkParties compares the names in a message, each given as a URI or hidden as a UID.
func (m *message) checkParties(s *keySet, from, to string) error {
	if m.identities[roleInitiator] == "" && m.identities[roleInitiatorUID] == "" {
		return errors.New("the message names no initiator")
	}
	for _, party := range []struct {
		role       int
		name, want string
		hidden     bool
	}{
		{roleInitiator, "initiator", from, false}, {roleInitiatorUID, "initiator", from, true},
		{roleResponder, "responder", to, false}, {roleResponderUID, "responder", to, true},
		{roleInitiatorKMS, "initiator's KMS", s.kms.uri, false}, {roleResponderKMS, "responder's KMS", s.kms.uri, false},
	} {
		want := party.want
		if party.hidden {
			want = string(s.kms.uid(want, s.period))
		}
		got := m.identities[party.role]
		if got != "" && got != want {
			return fmt.Errorf("the %s is %.100q, not %s", party.name, got, party.want)
		}
	}
	return nil
}

func (i *Identity) remember(key *Key) *Key {
	i.mu.Lock()
	defer i.mu.Unlock()
	at := slices.IndexFunc(i.received, func(k *Key) bool {
		return k.id == key.id && k.session == key.session && bytes.Equal(k.random, key.random) && subtle.ConstantTimeCompare(k.secret[:], key.secret[:]) == 1
	})
	if at >= 0 {
		key = i.received[at]
		i.received = slices.Delete(i.received, at, at+1)
	} else if len(i.received) == maxReceived {
		i.received = slices.Delete(i.received, 0, 1)
	}
	i.received = append(i.received, key)
	return key
}
