package core

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

// grant is a TMGI that the core has issued to us.
type grant struct {
	tmgi   tmgimap.TMGI
	serial uint64
	// A leased one is held by an AS, which refreshes it. Any other came with users,
	// and is ours to refresh when it is due.
	leased bool
	users  map[*session]bool
	due    time.Time
	// expires is what the last refresh said.
	expires time.Time
	// A lost one may be someone else's by now, and is never named to the core again.
	lost bool
	// silent means that the core has refused a refresh without saying that it is unknown.
	silent bool
	// An unwanted one is not refreshed, so it ends even if the core will not take it back.
	unwanted bool
	// releasing means that a release may have been carried out, and busy that one is under way.
	releasing, busy bool
}

var (
	errLost   = fmt.Errorf("%w: the core no longer has it", model.ErrUnknownTMGI)
	errExpiry = errors.New("the core gave no usable expiry")
)

func (t *Target) newGrant(tmgi tmgimap.TMGI, leased bool) *grant {
	t.serial++
	t.grants[tmgi] = &grant{tmgi: tmgi, serial: t.serial, leased: leased}
	return t.grants[tmgi]
}

// Hold implements [target.Issuer].
func (t *Target) Hold(tmgi tmgimap.TMGI) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.newGrant(tmgi, true)
}

// Discard implements [target.Issuer].
func (t *Target) Discard(tmgi tmgimap.TMGI, held bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	g := t.grants[tmgi]
	if held && g != nil {
		delete(t.grants, tmgi)
		if g.lost {
			return
		}
	}
	t.stray(tmgi)
}

// stray is a TMGI that nobody wants. It is busy while its release is under way.
type stray struct {
	busy     bool
	refusals int
}

// maxRefusals is how often a core may refuse to take a stray back, before it is left to expire.
const maxRefusals = 5

func (t *Target) stray(tmgi tmgimap.TMGI) {
	t.strays[tmgi] = &stray{}
	t.rouse()
}

// lose notes that the core no longer has a TMGI, nor its sessions.
func (t *Target) lose(g *grant) {
	if !g.lost && !g.releasing {
		t.client.Doubt()
	}
	g.lost = true
	for s := range g.users {
		t.changed(s.line.id)
	}
	if g.leased {
		t.changed(model.ID{TMGI: g.tmgi})
	}
}

// Lost implements [target.Issuer].
func (t *Target) Lost(tmgi tmgimap.TMGI) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.hasLost(tmgi)
}

func (t *Target) hasLost(tmgi tmgimap.TMGI) bool {
	g := t.grants[tmgi]
	return g != nil && g.leased && g.lost
}

// sideIssued takes the TMGI that came with a new session. Flows of one bearer's TMGI share it.
func (t *Target) sideIssued(s *session, tmgi tmgimap.TMGI, expires string) {
	g := t.grants[tmgi]
	if g != nil {
		shared := false
		for user := range g.users {
			shared = shared || user.line.id.TMGI == s.line.id.TMGI && user.line != s.line && s.LocationDependent
		}
		if !shared || g.lost {
			t.lose(g)
			delete(t.grants, tmgi)
		}
	}
	t.lend(s, tmgi)
	if at, err := expiry(expires); err == nil {
		s.witness.extend(at)
	}
}

// lend makes a TMGI the side TMGI of a session.
func (t *Target) lend(s *session, tmgi tmgimap.TMGI) {
	g := t.grants[tmgi]
	if g == nil {
		g = t.newGrant(tmgi, false)
	}
	if g.users == nil {
		g.users = map[*session]bool{}
	}
	s.Side = tmgi
	s.witness = g
	g.users[s] = true
}

func (g *grant) extend(expires time.Time) {
	g.expires, g.due, g.silent = expires, time.Now().Add(time.Until(expires)/2), false
}

// returnSide ends a session's use of its side TMGI.
func (t *Target) returnSide(ctx context.Context, s *session) error {
	g := s.witness
	if !s.Side.IsValid() {
		return nil
	}
	if len(g.users) == 1 && !g.leased {
		if err := t.release(ctx, g); err != nil {
			return err
		}
	}
	delete(g.users, s)
	return nil
}

// release gives a TMGI back, and forgets it.
func (t *Target) release(ctx context.Context, g *grant) error {
	if !g.lost {
		repeat := g.releasing
		g.unwanted = true
		g.releasing = true
		if err := t.deallocate(ctx, g.tmgi, repeat); err != nil {
			g.releasing = repeat || sbi.MayHaveHappened(err)
			return err
		}
	}
	g.lost = true
	if t.grants[g.tmgi] == g {
		delete(t.grants, g.tmgi)
	}
	return nil
}

func (t *Target) deallocate(ctx context.Context, tmgi tmgimap.TMGI, repeat bool) error {
	if repeat {
		t.rereleases[tmgi] = time.Now().Add(3 * linger)
		defer func() { t.rereleases[tmgi] = time.Now() }()
	}
	request := t.api.deallocate(tmgiToJSON(tmgi))
	request.Linger = linger
	_, err := t.call(ctx, "deallocate", request)
	if notFound(err) {
		return nil
	}
	return err
}

// expiry turns the core's time into ours. It is a little early, so that sessions end
// before their TMGI does, and no later than MB2 can say.
func expiry(text string) (time.Time, error) {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return at, fmt.Errorf("%w: %.40q is not a time", errExpiry, text)
	}
	left := min(time.Until(at), model.MaxLifetime)
	if left <= 0 {
		return at, fmt.Errorf("%w: %s has passed; compare the clocks", errExpiry, at.Format(time.RFC3339))
	}
	return time.Now().Add(left - min(left/10, time.Second)), nil
}
