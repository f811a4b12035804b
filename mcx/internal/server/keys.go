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
	"github.com/msf-gateway/msf/mcx/usage"
)

// Keys says which keys a server gives out.
type Keys struct {
	Identity *mikey.Identity
	// Lifetime is how long a key is used.
	Lifetime time.Duration
	// DefaultMuSiK gives all users one MuSiK, and MuSiKGroups names the groups that have their own.
	DefaultMuSiK bool
	MuSiKGroups  []string
}

// everyGroup stands in the place of a group's name for the default MuSiK.
const everyGroup = ""

type keyring struct {
	Keys
	musiks map[string]datedKey
	// wrapping holds a place for each key that is being wrapped, so that voice keeps a processor.
	wrapping chan struct{}
}

type datedKey struct {
	*mikey.Key
	// made is zero if the key is to be replaced at once.
	made time.Time
}

func newKey(purpose mikey.Purpose) datedKey { return datedKey{mikey.NewKey(purpose), time.Now()} }

// bearerKeys is a bearer's MSCCK, and the one before it while listeners have only that.
type bearerKeys struct {
	key      datedKey
	previous *mikey.Key
	// keyless has the listeners that have not taken the key, and so can follow no Map.
	keyless map[*user]bool
}

// givenKey is a MuSiK that was sent to a user. It is held if it was accepted in the present registration.
type givenKey struct {
	key          *mikey.Key
	accepted     bool
	registration int
}

func (u *user) holds(group string, key *mikey.Key) bool {
	return u.musiks[group] == givenKey{key, true, u.registrations}
}

// SetKeys turns protection on, before the first bearer is set, or changes the MuSiKs.
func (s *Server) SetKeys(k Keys) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys == nil {
		s.keys = &keyring{musiks: map[string]datedKey{}, wrapping: make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2))}
	}
	wanted := slices.Clone(k.MuSiKGroups)
	s.keys.Keys = k
	if k.DefaultMuSiK {
		wanted = append(wanted, everyGroup)
	}
	maps.DeleteFunc(s.keys.musiks, func(group string, _ datedKey) bool { return !slices.Contains(wanted, group) })
	for _, group := range wanted {
		if s.keys.musiks[group].Key == nil {
			s.keys.musiks[group] = newKey(mikey.MuSiK)
		}
	}
	// A user whom we had no key set to write to need not wait for the retry.
	for _, u := range s.users {
		clear(u.refused)
		s.enqueue(u)
	}
}

// Rekey replaces every key. An MSCCK that is still being given out is replaced after that.
func (s *Server) Rekey() {
	s.mu.Lock()
	for _, b := range s.bearers {
		b.key.made = time.Time{}
	}
	for group, k := range s.keys.musiks {
		s.keys.musiks[group] = datedKey{Key: k.Key}
	}
	s.mu.Unlock()
	s.tendKeys()
}

func (s *Server) tendKeys() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys == nil {
		return
	}
	for group, k := range s.keys.musiks {
		if time.Since(k.made) >= s.keys.Lifetime {
			s.keys.musiks[group] = newKey(mikey.MuSiK)
			s.enqueueAll()
		}
	}
	for _, b := range s.bearers {
		for u := range b.keyless {
			if u.told[b.TMGI].version == b.version {
				delete(b.keyless, u)
				s.replanAll()
			}
		}
		if b.previous != nil {
			s.retire(b)
		}
		if b.previous == nil && time.Since(b.key.made) >= s.keys.Lifetime {
			s.versions++
			b.previous, b.key, b.version = b.key.Key, newKey(mikey.MSCCK), s.versions
			s.o.Log.Info("bearer rekeyed", "bearer", b.Name, "key", b.key.ID())
			s.enqueueAll()
		}
	}
}

// retire drops a bearer's previous key once each listener has the new one, or has failed
// to take it. Those get unicast until they do.
func (s *Server) retire(b *bearer) {
	var failed []*user
	if b.keyless == nil {
		b.keyless = map[*user]bool{}
	}
	for _, u := range s.users {
		switch {
		case !u.hears[b].general || u.told[b.TMGI].version == b.version:
		case u.fault == nil:
			return
		default:
			failed = append(failed, u)
		}
	}
	for _, u := range failed {
		b.keyless[u] = true
	}
	b.previous = nil
	s.replanAll()
}

// protect returns a Map or an Unmap as it is sent: as it is, or once under each key in use.
func (b *bearerKeys) protect(m subchannel.Control) (packets [][]byte, err error) {
	packet, err := m.Marshal()
	if err != nil || b.key.Key == nil {
		return [][]byte{packet}, err
	}
	for _, key := range []*mikey.Key{b.key.Key, b.previous} {
		if key != nil {
			protected, err := key.Protect(packet)
			if err != nil {
				return nil, err
			}
			packets = append(packets, protected)
		}
	}
	return packets, nil
}

// enclosure is a key that is to be wrapped into a letter.
type enclosure struct {
	key  *mikey.Key
	wrap func(key *mikey.Key, to string, now time.Time) ([]byte, error)
	into *[]byte
}

func (s *Server) msccKey(b *bearer, announcement *body.Body) *enclosure {
	if s.keys == nil {
		return nil
	}
	return &enclosure{b.key.Key, s.keys.Identity.Wrap, &announcement.SDP.Lines[gpmsLine-1].MIKEY}
}

// enclose takes milliseconds, and so is called without the lock.
func (s *Server) enclose(ctx context.Context, e *enclosure, to string) (err error) {
	if e == nil {
		return nil
	}
	select {
	case s.keys.wrapping <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-s.keys.wrapping }()
	*e.into, err = e.wrap(e.key, to, time.Now())
	return err
}

// owedMuSiK returns the next key download for a user (TS 24.379 14.2.2.5), or nil.
func (s *Server) owedMuSiK(u *user) *letter {
	if s.keys == nil {
		return nil
	}
	var groups []string
	if !u.removed {
		groups = append(append(groups, everyGroup), u.Groups...)
	}
	current := len(groups)
	for group := range u.musiks {
		if !slices.Contains(groups[:current], group) {
			groups = append(groups, group)
		}
	}
	for i, group := range groups {
		key, given := s.keys.musiks[group].Key, u.musiks[group].key
		if i >= current {
			key = nil
		}
		about := subject{kind: "key_download", group: group}
		if key == nil {
			about.kind = "key_removal"
		}
		if key == nil && given == nil || u.holds(group, key) || u.refused[about] {
			continue
		}
		download := &usage.KeyDownload{Explicit: group != everyGroup}
		if download.Explicit {
			download.Groups = []string{s.groups[group].ID}
		}
		l := &letter{subject: about, body: &body.Body{Usage: []usage.Info{{Form: u.Form, KeyDownload: download}}, User: u.ID}}
		if key == nil {
			l.key = &enclosure{given, s.keys.Identity.Revoke, &l.body.MIKEY}
			l.once = true
			u.musiks[group], l.settle = givenKey{key: given}, func() { delete(u.musiks, group) }
			return l
		}
		if u.musiks == nil {
			u.musiks = map[string]givenKey{}
		}
		u.musiks[group] = givenKey{key: key} // It may arrive though its answer does not.
		l.key, l.settle = &enclosure{key, s.keys.Identity.Wrap, &l.body.MIKEY}, func() { u.musiks[group] = givenKey{key, true, u.registrations} }
		return l
	}
	return nil
}

// KeyState names the keys in use. docs/keys.md describes its JSON.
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

// KeyState needs [Server.SetKeys].
func (s *Server) KeyState() KeyState {
	s.mu.Lock()
	defer s.mu.Unlock()
	count := func(holds func(*user) bool) (n int) {
		for _, u := range s.users {
			if holds(u) {
				n++
			}
		}
		return n
	}
	state := KeyState{[]KeyUse{}, []KeyUse{}}
	for _, b := range s.bearers {
		use := KeyUse{ID: b.key.String(), Bearer: b.Name, Holders: count(func(u *user) bool { return u.told[b.TMGI].version == b.version })}
		if b.previous != nil {
			use.Previous = b.previous.String()
		}
		state.MSCCKs = append(state.MSCCKs, use)
	}
	for _, group := range slices.Sorted(maps.Keys(s.keys.musiks)) {
		key := s.keys.musiks[group].Key
		state.MuSiKs = append(state.MuSiKs, KeyUse{ID: key.String(), Group: group, Holders: count(func(u *user) bool { return u.holds(group, key) })})
	}
	return state
}
