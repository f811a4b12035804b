// Package tmgi knows who holds which TMGI until when, and where new ones come from.
package tmgi

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Registry holds the lease of every TMGI that is not free.
type Registry struct {
	// hasPendingNotice reports whether an owner has yet to acknowledge a notice about a TMGI.
	hasPendingNotice func(model.Owner, tmgimap.TMGI) bool

	mu     sync.Mutex
	leases map[tmgimap.TMGI]model.Lease
	// byOwner lets one owner's TMGIs be listed without a walk through the leases of all owners.
	byOwner map[model.Owner]map[tmgimap.TMGI]bool
	// cursor is the local service ID that was given out last, and cursorSteps counts its moves.
	cursor      uint32
	cursorSteps uint64
	// used counts the leases within counted. See [Registry.Used].
	counted Range
	used    int
}

// NewRegistry returns a registry without leases. An owner is not given a TMGI while a notice
// about it is pending, since that notice would seem to concern the new lease.
func NewRegistry(cursor uint32, hasPendingNotice func(model.Owner, tmgimap.TMGI) bool) *Registry {
	return &Registry{
		hasPendingNotice: hasPendingNotice,
		cursor:           cursor,
		leases:           map[tmgimap.TMGI]model.Lease{},
		byOwner:          map[model.Owner]map[tmgimap.TMGI]bool{},
	}
}

// Put adds or replaces a lease.
func (r *Registry) Put(lease model.Lease) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.put(lease)
}

// put needs r.mu. It need not remove the TMGI from another owner's set, since a TMGI is always
// freed before it changes owner.
func (r *Registry) put(lease model.Lease) {
	if _, isKnown := r.leases[lease.TMGI]; !isKnown {
		r.count(lease.TMGI, +1)
	}
	r.leases[lease.TMGI] = lease
	if r.byOwner[lease.Owner] == nil {
		r.byOwner[lease.Owner] = map[tmgimap.TMGI]bool{}
	}
	r.byOwner[lease.Owner][lease.TMGI] = true
}

// Free lets a TMGI be allocated again.
func (r *Registry) Free(tmgi tmgimap.TMGI) {
	r.mu.Lock()
	defer r.mu.Unlock()
	lease, isKnown := r.leases[tmgi]
	if isKnown {
		r.count(tmgi, -1)
	}
	delete(r.byOwner[lease.Owner], tmgi)
	delete(r.leases, tmgi)
}

// Lease returns a TMGI's lease, if owner holds it now.
func (r *Registry) Lease(owner model.Owner, tmgi tmgimap.TMGI) (model.Lease, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	lease := r.leases[tmgi]
	switch {
	case !inForce(lease):
		return lease, model.ErrUnknownTMGI
	case lease.Owner != owner:
		return lease, fmt.Errorf("%w: another AS holds the TMGI", model.ErrNotAuthorized)
	}
	return lease, nil
}

func inForce(lease model.Lease) bool { return !lease.Ending && time.Now().Before(lease.Expires) }

// Held lists owner's TMGIs, in order.
func (r *Registry) Held(owner model.Owner) []tmgimap.TMGI {
	var held []tmgimap.TMGI
	r.mu.Lock()
	for tmgi := range r.byOwner[owner] {
		if inForce(r.leases[tmgi]) {
			held = append(held, tmgi)
		}
	}
	r.mu.Unlock()
	slices.SortFunc(held, tmgimap.TMGI.Compare)
	return held
}

// IssuedBy counts the TMGIs that came from a target.
func (r *Registry) IssuedBy(source string) (n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, lease := range r.leases {
		if lease.Source == source {
			n++
		}
	}
	return n
}

// Len counts the TMGIs that are not free.
func (r *Registry) Len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.leases)
}
