package bearer

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// repeatTime is how long after a start a request of the run before may be repeated.
const repeatTime = 4 * time.Minute

// Request is what a front end knows of an operation.
type Request struct {
	// ID is stored with what an allocation or activation makes, so an owner whose answer was
	// lost in a crash gets the same one when it asks again.
	ID string
	// Repeated means that the owner says that it may have asked before.
	Repeated bool
	// Begun, if set, is called once the operation has its place in the order of its TMGI, and before
	// it waits for any network. It may be called more than once, or not at all.
	Begun func()
}

func (r Request) begun() {
	if r.Begun != nil {
		r.Begun()
	}
}

type requestKey struct{}

// WithRequest returns the context for an operation.
func WithRequest(ctx context.Context, r Request) context.Context {
	return context.WithValue(ctx, requestKey{}, r)
}

func requestOf(ctx context.Context) Request {
	r, _ := ctx.Value(requestKey{}).(Request)
	return r
}

// earlierRequests indexes the requests that an earlier run carried out. Flow 0 stands for a lease.
type earlierRequests struct {
	made  map[string][]model.ID
	until time.Time
}

func indexRequests(state model.Change) earlierRequests {
	made := map[string][]model.ID{}
	for _, lease := range state.Leases {
		made[lease.Request] = append(made[lease.Request], model.ID{TMGI: lease.TMGI})
	}
	for _, b := range state.Bearers {
		made[b.Request] = append(made[b.Request], b.ID)
	}
	delete(made, "")
	return earlierRequests{made, time.Now().Add(repeatTime)}
}

// madeEarlier returns what owner still has of what an earlier run made for a request.
func (s *Service) madeEarlier(owner model.Owner, r Request) (leases []model.Lease, bearers []model.Bearer) {
	s.mu.Lock()
	if time.Now().After(s.earlier.until) {
		s.earlier.made = nil
	}
	made := s.earlier.made[r.ID]
	s.mu.Unlock()
	if !r.Repeated {
		return nil, nil
	}
	for _, id := range made {
		lease, err := s.tmgis.Lease(owner, id.TMGI)
		if err != nil {
			continue
		}
		h, _ := s.Holding(id.TMGI)
		b := h.liveBearer(id.Flow)
		if b.Request == r.ID {
			leases = append(leases, lease)
			bearers = append(bearers, b)
		} else if id.Flow == 0 && lease.Request == r.ID {
			leases = append(leases, lease)
		}
	}
	return leases, bearers
}
