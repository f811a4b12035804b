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

// issuedTMGI is a TMGI that the core has issued to us. It is either leased or assigned.
type issuedTMGI struct {
	tmgi tmgimap.TMGI
	// serial is greater for a TMGI that was issued later.
	serial uint64
	// leased means that an AS holds it, and refreshes it. Otherwise the core has assigned it to
	// sessions that are identified by their (S,G), and the watcher refreshes it at refreshAt.
	leased     bool
	assignedTo map[*session]bool
	refreshAt  time.Time
	// expires is what the last refresh said.
	expires time.Time
	// lost means that it may be someone else's by now, so it is never named to the core again.
	lost bool
	// refreshRefused means that the core has refused a refresh without saying that the TMGI is unknown.
	refreshRefused bool
	// unwanted means that it is not refreshed, so it ends even if the core will not take it back.
	unwanted bool
	// maybeReleased means that a release may have been carried out, so its loss is no sign of a restart.
	maybeReleased bool
	// busy is set while a release is under way.
	busy bool
}

var (
	errTMGILost  = fmt.Errorf("%w: the core no longer has it", model.ErrUnknownTMGI)
	errBadExpiry = errors.New("the core gave no usable expiry")
)

func (t *Target) addIssued(tmgi tmgimap.TMGI, leased bool) *issuedTMGI {
	t.lastSerial++
	issued := &issuedTMGI{tmgi: tmgi, serial: t.lastSerial, leased: leased}
	t.issued[tmgi] = issued
	return issued
}

// leasedTMGI returns nil unless this core has issued the TMGI for an AS.
func (t *Target) leasedTMGI(tmgi tmgimap.TMGI) *issuedTMGI {
	issued := t.issued[tmgi]
	if issued == nil || !issued.leased {
		return nil
	}
	return issued
}

// extend records a new expiry, and plans the next refresh for half the time until then.
func (i *issuedTMGI) extend(expires time.Time) {
	i.expires = expires
	i.refreshAt = time.Now().Add(time.Until(expires) / 2)
	i.refreshRefused = false
}

// Hold implements [target.Issuer].
func (t *Target) Hold(tmgi tmgimap.TMGI) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.granted, tmgi)
	t.addIssued(tmgi, true)
}

// Discard implements [target.Issuer].
func (t *Target) Discard(tmgi tmgimap.TMGI, held bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	issued := t.issued[tmgi]
	if held && issued != nil {
		delete(t.issued, tmgi)
		if issued.lost {
			return
		}
	}
	t.releaseLater(tmgi)
}

// pendingRelease is a TMGI that nobody wants, and that the watcher gives back.
type pendingRelease struct {
	// busy is set while its release is under way.
	busy     bool
	refusals int
}

// maxReleaseRefusals is how often a core may refuse to take a TMGI back, before that is left to expire.
const maxReleaseRefusals = 5

func (t *Target) releaseLater(tmgi tmgimap.TMGI) {
	delete(t.granted, tmgi)
	t.pendingReleases[tmgi] = &pendingRelease{}
	t.wakeWatcher.Notify()
}

// markLost records that the core no longer has a TMGI, nor its sessions.
func (t *Target) markLost(issued *issuedTMGI) {
	if !issued.lost && !issued.maybeReleased {
		t.client.SuspectRestart()
	}
	issued.lost = true
	for s := range issued.assignedTo {
		t.reportChange(s.leg.id)
	}
	if issued.leased {
		t.reportChange(model.ID{TMGI: issued.tmgi})
	}
}

// markExpired is markLost for a loss that the core has announced, which is no sign of a restart.
func (t *Target) markExpired(issued *issuedTMGI) {
	issued.maybeReleased = true
	t.markLost(issued)
}

// Lost implements [target.Issuer].
func (t *Target) Lost(tmgi tmgimap.TMGI) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.hasLost(tmgi)
}

func (t *Target) hasLost(tmgi tmgimap.TMGI) bool {
	leased := t.leasedTMGI(tmgi)
	return leased != nil && leased.lost
}

// acceptAssignedTMGI takes the TMGI that came with a new session. The flows of one bearer's TMGI
// share it. If we have it for anything else, the core has lost that and has issued it again.
func (t *Target) acceptAssignedTMGI(s *session, tmgi tmgimap.TMGI, expirationTime string) {
	known := t.issued[tmgi]
	if known != nil && (known.lost || !known.mayBeSharedBy(s)) {
		t.markLost(known)
		delete(t.issued, tmgi)
	}
	t.assignTMGI(s, tmgi)
	if expires, err := parseExpiry(expirationTime); err == nil {
		s.issued.extend(expires)
	}
}

// mayBeSharedBy reports whether s is location-dependent, and another flow of its bearer's TMGI has this assigned TMGI.
func (i *issuedTMGI) mayBeSharedBy(s *session) bool {
	for other := range i.assignedTo {
		isOtherFlow := other.leg.id.TMGI == s.leg.id.TMGI && other.leg != s.leg
		if isOtherFlow && s.LocationDependent {
			return true
		}
	}
	return false
}

// assignTMGI makes a TMGI the assigned TMGI of a session.
func (t *Target) assignTMGI(s *session, tmgi tmgimap.TMGI) {
	issued := t.issued[tmgi]
	if issued == nil {
		issued = t.addIssued(tmgi, false)
	}
	if issued.assignedTo == nil {
		issued.assignedTo = map[*session]bool{}
	}
	issued.assignedTo[s] = true
	s.AssignedTMGI = tmgi
	s.issued = issued
}

// unassignTMGI ends a session's use of its assigned TMGI. The last session releases it.
func (t *Target) unassignTMGI(ctx context.Context, s *session) error {
	if !s.AssignedTMGI.IsValid() {
		return nil
	}
	issued := s.issued
	if len(issued.assignedTo) == 1 && !issued.leased {
		if err := t.release(ctx, issued); err != nil {
			return err
		}
	}
	delete(issued.assignedTo, s)
	return nil
}

// release gives a TMGI back, and forgets it.
func (t *Target) release(ctx context.Context, issued *issuedTMGI) error {
	if !issued.lost {
		isRepeat := issued.maybeReleased
		issued.unwanted = true
		issued.maybeReleased = true
		if err := t.deallocate(ctx, issued.tmgi, isRepeat); err != nil {
			issued.maybeReleased = isRepeat || sbi.MayHaveHappened(err)
			return err
		}
	}
	issued.lost = true
	if t.issued[issued.tmgi] == issued {
		delete(t.issued, issued.tmgi)
	}
	return nil
}

// deallocate sends the request that gives a TMGI back. It is no error if the core does not have it.
func (t *Target) deallocate(ctx context.Context, tmgi tmgimap.TMGI, isRepeat bool) error {
	if isRepeat {
		t.repeatedReleases[tmgi] = time.Now().Add(repeatWindow)
		defer func() { t.repeatedReleases[tmgi] = time.Now() }()
	}
	request := t.api.deallocate(tmgiToJSON(tmgi))
	request.GracePeriod = gracePeriod
	_, err := t.send(ctx, "deallocate", request)
	if isNotFound(err) {
		return nil
	}
	return err
}

// parseExpiry turns the core's expiry into ours. That is a little earlier, so that sessions end
// before their TMGI does, and no later than MB2 can say.
func parseExpiry(text string) (time.Time, error) {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return at, fmt.Errorf("%w: %.40q is not a time", errBadExpiry, text)
	}
	left := min(time.Until(at), model.MaxLifetime)
	if left <= 0 {
		return at, fmt.Errorf("%w: %s has passed; compare the clocks", errBadExpiry, at.Format(time.RFC3339))
	}
	margin := min(left/10, time.Second)
	return time.Now().Add(left - margin), nil
}
