package bearer

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// retransmissionWindow is how long after a restart a request from before it is recognized when it is repeated.
const retransmissionWindow = 4 * time.Minute

// Request is what a front end knows of an operation.
type Request struct {
	// ID is stored with the result of an allocation or activation. So an owner whose answer was
	// lost in a crash gets the same result when it asks again.
	ID string
	// Repeated means that the owner has marked the request as a possible retransmission.
	Repeated bool
	// Begun, if set, is called once the operation has its place in the order of its TMGI, and before
	// it waits for any network. It may be called more than once, or not at all.
	Begun func()
}

func (r Request) markBegun() {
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

// storedRequests indexes the leases and bearers that were loaded from the store by the requests that made them.
type storedRequests struct {
	// results has a lease as an ID with the flow wholeTMGI.
	results map[string][]model.ID
	expires time.Time
}

func indexStoredRequests(state model.Change) storedRequests {
	results := map[string][]model.ID{}
	for _, lease := range state.Leases {
		results[lease.Request] = append(results[lease.Request], model.ID{TMGI: lease.TMGI, Flow: wholeTMGI})
	}
	for _, b := range state.Bearers {
		results[b.Request] = append(results[b.Request], b.ID)
	}
	delete(results, "")
	return storedRequests{results: results, expires: time.Now().Add(retransmissionWindow)}
}

// resultsBeforeRestart returns what a repeated request made before the last restart, as far as its
// owner still has that. Each bearer comes with its lease.
func (s *Service) resultsBeforeRestart(owner model.Owner, request Request) ([]model.Lease, []model.Bearer) {
	s.mu.Lock()
	if time.Now().After(s.storedRequests.expires) {
		s.storedRequests.results = nil
	}
	ids := s.storedRequests.results[request.ID]
	s.mu.Unlock()
	if !request.Repeated {
		return nil, nil
	}

	var leases []model.Lease
	var bearers []model.Bearer
	for _, id := range ids {
		lease, err := s.tmgis.Lease(owner, id.TMGI)
		if err != nil {
			continue
		}
		snapshot, _ := s.Snapshot(id.TMGI)
		b := snapshot.liveBearer(id.Flow)
		if b.Request == request.ID {
			leases = append(leases, lease)
			bearers = append(bearers, b)
		} else if id.Flow == wholeTMGI && lease.Request == request.ID {
			leases = append(leases, lease)
		}
	}
	return leases, bearers
}
