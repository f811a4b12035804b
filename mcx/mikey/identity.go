package mikey

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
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
	uri      string
	length32 atomic.Bool

	mu   sync.Mutex
	sets []*keySet
	// received holds the keys that were unwrapped, the most recent last.
	received []*Key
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

// SetSignatureLength32 makes the SIGN payload of later messages give its length as 32, as
// TS 33.180 E.1.2 has it, and not as the 129 octets that the signature has either way.
// [Identity.Unwrap] takes both.
func (i *Identity) SetSignatureLength32(on bool) { i.length32.Store(on) }

func (i *Identity) keySetAt(at time.Time) (*keySet, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	for _, s := range i.sets {
		if s.covers(at) {
			return s, nil
		}
	}
	when := at.UTC().Format(time.RFC3339)
	return nil, fmt.Errorf("%s has no key set for %s; fetch one from the KMS", i.uri, when)
}

// Expiry returns when the key periods that follow now without a gap run out. If no
// key set covers now, that is now.
func (i *Identity) Expiry(now time.Time) time.Time {
	expiry := now
	for {
		set, err := i.keySetAt(expiry)
		if err != nil {
			return expiry
		}
		expiry = set.end()
	}
}

// CheckValidity returns an error if now is outside the ValidFrom and ValidTo (TS 33.180 D.3) of
// the key set for now, or of its certificate. Such a set is used all the same.
func (i *Identity) CheckValidity(now time.Time) error {
	set, err := i.keySetAt(now)
	if err != nil {
		return err
	}
	if err := set.kms.validity.check(now); err != nil {
		return err
	}
	return set.validity.check(now)
}

// Wrap returns a signed I_MESSAGE that gives a key to one user. The first for each
// key, user and key period costs milliseconds, and the next ones a hundredth of that.
func (i *Identity) Wrap(key *Key, to string, now time.Time) ([]byte, error) {
	return i.wrap(key, to, now, false)
}

// Revoke is [Identity.Wrap] for a message that takes a key out of use.
func (i *Identity) Revoke(key *Key, to string, now time.Time) ([]byte, error) {
	return i.wrap(key, to, now, true)
}

func (i *Identity) wrap(key *Key, to string, now time.Time, revoked bool) ([]byte, error) {
	set, setErr := i.keySetAt(now)
	uriErr := checkURI(to)
	if err := errors.Join(setErr, uriErr); err != nil {
		return nil, err
	}

	m := message{
		id:        key.id,
		timestamp: toNTP(now),
		random:    key.random,
		sealed:    key.sealFor(set.kms, set.kms.uid(to, set.period)),
		// An MSCCK has a status, as a MuSiK has (TS 24.379 4.7.2).
		parameters: key.sealParameters(revoked, now),
		length32:   i.length32.Load(),
	}
	m.identities[roleInitiator] = i.uri
	m.identities[roleResponder] = to
	m.identities[roleInitiatorKMS] = set.kms.uri
	m.identities[roleResponderKMS] = set.kms.uri

	signed := m.signedPart()
	signature := set.signer.Sign(signed)
	return append(signed, signature[:]...), nil
}

// toNTP returns 32 bits of seconds since 1900, and 32 bits of a fraction.
func toNTP(t time.Time) uint64 {
	seconds := uint64(t.Unix() + ntpEpoch)
	fraction := uint64(t.Nanosecond()) << 32 / uint64(time.Second)
	return seconds<<32 | fraction
}

// fromNTP returns the time nearest to now that has the timestamp, since NTP's seconds wrap in 2036.
func fromNTP(timestamp uint64, now time.Time) time.Time {
	secondsAhead := int32(uint32(timestamp>>32) - uint32(now.Unix()+ntpEpoch))
	fraction := uint64(uint32(timestamp))
	nanoseconds := fraction * uint64(time.Second) >> 32
	return time.Unix(now.Unix()+int64(secondsAhead), int64(nanoseconds))
}

// Delivery is what an I_MESSAGE says.
type Delivery struct {
	Key     *Key
	Revoked bool
	// Sent orders deliveries: one that is older than the last is a replay.
	Sent time.Time
	// Activation is when the sender starts to use the key, and Expiry when it may no longer be
	// used. Each is zero if the message sets none.
	Activation, Expiry time.Time
}

// Unwrap checks that an I_MESSAGE was signed by from, for this identity, within five
// minutes of now, and decrypts its key. A key that is among the last 256 comes back as
// the same [Key], so that delivering it again does not make old packets new.
func (i *Identity) Unwrap(iMessage []byte, from string, now time.Time) (Delivery, error) {
	m, err := parse(iMessage)
	if err != nil {
		return Delivery{}, fmt.Errorf("I_MESSAGE: %w", err)
	}
	sent := fromNTP(m.timestamp, now)
	skew := sent.Sub(now).Abs()
	if skew > maxSkew {
		return Delivery{}, fmt.Errorf("the message's time is %s from ours, and may be %s",
			skew.Round(time.Second), maxSkew)
	}

	set, err := i.keySetAt(sent)
	if err != nil {
		return Delivery{}, err
	}
	if err := m.checkParties(set, from, i.uri); err != nil {
		return Delivery{}, err
	}
	signer := set.kms.uid(from, set.period)
	signed := iMessage[:len(iMessage)-len(m.signature)]
	if !set.kms.authentication.Verify(signer, signed, m.signature) {
		return Delivery{}, fmt.Errorf("the signature is not that of %s", from)
	}

	secret, err := set.receiver.Open(m.sealed)
	if err != nil {
		return Delivery{}, err
	}
	key := newKey(m.id, secret, m.random, m.session.id)
	// Only a MuSiK is refused for lack of a status (TS 24.379 14.3.4).
	var parameters keyParameters
	if m.parameters != nil || m.id.Purpose() == MuSiK {
		parameters, err = key.readParameters(m.parameters)
		if err != nil {
			return Delivery{}, err
		}
	}
	return Delivery{
		Key:        i.remember(key),
		Revoked:    parameters.revoked,
		Sent:       sent,
		Activation: parameters.activation,
		Expiry:     parameters.expiry,
	}, nil
}

// checkParties compares the names in a message, each given as a URI or hidden as a UID.
func (m *message) checkParties(set *keySet, from, to string) error {
	if m.identities[roleInitiator] == "" && m.identities[roleInitiatorUID] == "" {
		return errors.New("the message names no initiator")
	}

	initiator := set.namesOf(from)
	responder := set.namesOf(to)
	kms := []string{set.kms.uri}
	parties := []struct {
		role  int
		title string
		names []string
	}{
		{role: roleInitiator, title: "initiator", names: initiator},
		{role: roleInitiatorUID, title: "initiator", names: initiator},
		{role: roleResponder, title: "responder", names: responder},
		{role: roleResponderUID, title: "responder", names: responder},
		{role: roleInitiatorKMS, title: "initiator's KMS", names: kms},
		{role: roleResponderKMS, title: "responder's KMS", names: kms},
	}
	for _, party := range parties {
		got := m.identities[party.role]
		if got != "" && !slices.Contains(party.names, got) {
			return fmt.Errorf("the %s is %.100q, not %s", party.title, got, party.names[0])
		}
	}
	return nil
}

// namesOf returns a URI, and the forms of its UID. A UID has a role of its own in TS 33.180 E.7, but
// stands in the IDRi in TS 24.379 14.3.4. It is sent as octets, or in base64 (TS 33.180 F.2.1.1).
func (s *keySet) namesOf(uri string) []string {
	uid := s.kms.uid(uri, s.period)
	return []string{uri, string(uid), base64.StdEncoding.EncodeToString(uid)}
}

// remember returns the equal key that was received earlier, with its replay window, or else key.
func (i *Identity) remember(key *Key) *Key {
	i.mu.Lock()
	defer i.mu.Unlock()
	at := slices.IndexFunc(i.received, key.equal)
	if at >= 0 {
		key = i.received[at]
		i.received = slices.Delete(i.received, at, at+1)
	} else if len(i.received) == maxReceived {
		i.received = slices.Delete(i.received, 0, 1)
	}
	i.received = append(i.received, key)
	return key
}
