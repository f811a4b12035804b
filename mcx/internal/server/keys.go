package server

import (
	"context"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/subchannel"
)

// Keys says which keys a server gives out.
type Keys struct {
	Identity *mikey.Identity
	// Lifetime is how long a key is used.
	Lifetime time.Duration
	// DefaultMuSiK gives all users one MuSiK, and MuSiKGroups names the groups that have their own.
	DefaultMuSiK bool
	MuSiKGroups  []string
	// SignatureLength32 is for [mikey.Identity.SetSignatureLength32].
	SignatureLength32 bool
}

// allGroups stands in the place of a group's name for the default MuSiK.
const allGroups = ""

type keyring struct {
	Keys
	// musiks are by the name of their group.
	musiks map[string]datedKey
	// wrapping limits how many keys are wrapped at once, so that a processor stays free for voice.
	wrapping chan struct{}
}

type datedKey struct {
	*mikey.Key
	// created is zero if the key is to be replaced at once.
	created time.Time
}

func newKey(purpose mikey.Purpose) datedKey {
	return datedKey{Key: mikey.NewKey(purpose), created: time.Now()}
}

// bearerKeys is a bearer's MSCCK, and the one before it while listeners have only that.
type bearerKeys struct {
	key      datedKey
	previous *mikey.Key
	// keyless has the listeners that have not taken the key, and so can follow no Map.
	keyless map[*user]bool
}

// sentKey is a MuSiK that was sent to a user.
type sentKey struct {
	// key is nil once its removal is complete.
	key *mikey.Key
	// groups has the IDs that its download has named.
	groups   []string
	accepted bool
	// wasRevoked means that this key or an earlier one for the same group has been removed.
	wasRevoked bool
	// registration is the user's count of registrations when it accepted the key.
	registration int
}

// holds reports whether a user has accepted a group's MuSiK in its present registration.
func (u *user) holds(group string, key *mikey.Key) bool {
	sent := u.musiks[group]
	return sent.key == key && sent.accepted && sent.registration == u.registrations
}

// SetKeys turns protection on, before the first bearer is set, or changes the MuSiKs.
func (s *Server) SetKeys(k Keys) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys == nil {
		processors := max(1, runtime.GOMAXPROCS(0)/2)
		s.keys = &keyring{musiks: map[string]datedKey{}, wrapping: make(chan struct{}, processors)}
	}
	s.keys.Keys = k
	k.Identity.SetSignatureLength32(k.SignatureLength32)

	wanted := slices.Clone(k.MuSiKGroups)
	if k.DefaultMuSiK {
		wanted = append(wanted, allGroups)
	}
	maps.DeleteFunc(s.keys.musiks, func(group string, _ datedKey) bool { return !slices.Contains(wanted, group) })
	for _, group := range wanted {
		if s.keys.musiks[group].Key == nil {
			s.keys.musiks[group] = newKey(mikey.MuSiK)
		}
	}

	// A message may have failed for lack of a key set, and then need not wait for its retry.
	for _, u := range s.users {
		clear(u.awaitingRetry)
		s.enqueue(u)
	}
}

// Rekey replaces every key. An MSCCK that is still being given out is replaced after that.
func (s *Server) Rekey() {
	s.mu.Lock()
	for _, b := range s.bearers {
		b.key.created = time.Time{}
	}
	for group, k := range s.keys.musiks {
		s.keys.musiks[group] = datedKey{Key: k.Key}
	}
	s.mu.Unlock()
	s.rotateKeys()
}

// rotateKeys replaces the keys that have reached their lifetime.
func (s *Server) rotateKeys() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys == nil {
		return
	}
	for group, k := range s.keys.musiks {
		if time.Since(k.created) >= s.keys.Lifetime {
			s.keys.musiks[group] = newKey(mikey.MuSiK)
			s.enqueueAll()
		}
	}
	for _, b := range s.bearers {
		s.rotateMSCCK(b)
	}
}

func (s *Server) rotateMSCCK(b *bearer) {
	for u := range b.keyless {
		if u.hasAnnouncement(b) {
			delete(b.keyless, u)
			s.invalidatePlans()
		}
	}
	if b.previous != nil {
		s.dropPreviousKey(b)
	}
	if b.previous != nil || time.Since(b.key.created) < s.keys.Lifetime {
		return
	}

	b.previous = b.key.Key
	b.key = newKey(mikey.MSCCK)
	s.versions++
	b.version = s.versions
	s.options.Log.Info("bearer rekeyed", "bearer", b.Name, "key", b.key.ID())
	s.enqueueAll()
}

// dropPreviousKey drops a bearer's previous key once each listener has the new one, or has failed
// to take it. Those who have failed get unicast until they take it.
func (s *Server) dropPreviousKey(b *bearer) {
	if b.keyless == nil {
		b.keyless = map[*user]bool{}
	}
	var failed []*user
	for _, u := range s.users {
		if !u.status[b].listening || u.hasAnnouncement(b) {
			continue
		}
		if u.lastErr == nil {
			return // The new key is still on its way to this listener.
		}
		failed = append(failed, u)
	}

	for _, u := range failed {
		b.keyless[u] = true
	}
	b.previous = nil
	s.invalidatePlans()
}

// protect returns the packets for a control message: one for each key in use, or one in the clear.
func (b *bearerKeys) protect(m subchannel.Message) ([][]byte, error) {
	packet, err := m.Marshal()
	if err != nil {
		return nil, err
	}
	if b.key.Key == nil {
		return [][]byte{packet}, nil
	}

	var packets [][]byte
	for _, key := range []*mikey.Key{b.key.Key, b.previous} {
		if key == nil {
			continue
		}
		protected, err := key.Protect(packet)
		if err != nil {
			return nil, err
		}
		packets = append(packets, protected)
	}
	return packets, nil
}

// keyToWrap is a key whose I_MESSAGE is still to be made, and put into a body.
type keyToWrap struct {
	key  *mikey.Key
	wrap func(key *mikey.Key, to string, now time.Time) ([]byte, error)
	into *[]byte
}

func (s *Server) mscckToWrap(b *bearer, announcement *body.Body) *keyToWrap {
	if s.keys == nil {
		return nil
	}
	gpms := &announcement.SDP.Lines[gpmsLine-1]
	return &keyToWrap{key: b.key.Key, wrap: s.keys.Identity.Wrap, into: &gpms.MIKEY}
}

// wrapKey takes milliseconds, and so is called without the lock.
func (s *Server) wrapKey(ctx context.Context, k *keyToWrap, to string) (err error) {
	if k == nil {
		return nil
	}
	select {
	case s.keys.wrapping <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-s.keys.wrapping }()
	*k.into, err = k.wrap(k.key, to, time.Now())
	return err
}

// KeyState names the keys in use. docs/reference/msfmcx.md describes its JSON.
type KeyState struct {
	MSCCKs []KeyUse `json:"msccks"`
	MuSiKs []KeyUse `json:"musiks"`
}

// KeyUse is a key, what it is for, and how many users have accepted it.
type KeyUse struct {
	ID      string `json:"id"`
	Bearer  string `json:"bearer,omitempty"`
	Group   string `json:"group,omitempty"`
	Holders int    `json:"holders"`
	// Previous is the ID of the key before it, while that is used too.
	Previous string `json:"previous,omitempty"`
}

// KeyState returns the keys in use. [Server.SetKeys] must have been called.
func (s *Server) KeyState() KeyState {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := KeyState{MSCCKs: []KeyUse{}, MuSiKs: []KeyUse{}}
	for _, b := range s.bearers {
		holders := s.countUsers(func(u *user) bool { return u.hasAnnouncement(b) })
		use := KeyUse{ID: b.key.String(), Bearer: b.Name, Holders: holders}
		if b.previous != nil {
			use.Previous = b.previous.String()
		}
		state.MSCCKs = append(state.MSCCKs, use)
	}
	for _, group := range slices.Sorted(maps.Keys(s.keys.musiks)) {
		key := s.keys.musiks[group].Key
		holders := s.countUsers(func(u *user) bool { return u.holds(group, key) })
		state.MuSiKs = append(state.MuSiKs, KeyUse{ID: key.String(), Group: group, Holders: holders})
	}
	return state
}

func (s *Server) countUsers(matches func(*user) bool) int {
	var count int
	for _, u := range s.users {
		if matches(u) {
			count++
		}
	}
	return count
}
