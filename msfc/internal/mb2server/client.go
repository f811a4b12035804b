package mb2server

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// client is a configured AS.
type client struct {
	host    string
	owner   model.Owner
	peer    atomic.Pointer[Peer]
	limiter atomic.Pointer[rate.Limiter]
	// cancelNotifier ends its notifier. It is nil if there is none.
	cancelNotifier context.CancelFunc
	// wakeNotifier is notified when there may be a new route to the AS, or new options.
	wakeNotifier wakeup.Signal
	inFlight     inFlightRequests
	// decodingLong is held while a long request is decoded.
	decodingLong sync.Mutex
	// unanswered counts the requests to it that have got no answer since it was last heard.
	unanswered atomic.Int64

	mu        sync.Mutex
	lastHeard time.Time
	// lastNeighbour is the peer that its last message came from, or empty before the first.
	lastNeighbour string
	// turnedAway is from the last request with a counter that found this msfc not leading.
	turnedAway   diameter.RestartInfo
	turnedAwayAt time.Time
}

func newClient(host string) *client {
	return &client{host: host, owner: model.Owner(host), wakeNotifier: wakeup.New(), lastHeard: time.Now()}
}

// config returns what the configuration now says of the AS.
func (as *client) config() *Peer { return as.peer.Load() }

// setConfig keeps the state of the rate limiter, unless the rate changes.
func (as *client) setConfig(peer Peer) {
	old := as.config()
	if old == nil || old.MaxRate != peer.MaxRate {
		as.limiter.Store(newLimiter(peer.MaxRate))
	}
	as.peer.Store(&peer)
}

func newLimiter(perSecond int) *rate.Limiter {
	if perSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(perSecond), perSecond)
}

// isReachedVia reports whether a neighbour is the AS itself, or one of its agents.
func (as *client) isReachedVia(neighbour string) bool {
	return neighbour == as.host || slices.Contains(as.config().Via, neighbour)
}

// noteHeard records a message of the AS that a neighbour has brought.
func (as *client) noteHeard(neighbour string) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.lastHeard = time.Now()
	as.lastNeighbour = neighbour
	as.unanswered.Store(0)
}

// lastContact returns when the AS was last heard, and through which neighbour. Before its first
// message, that is when it was configured, and no neighbour.
func (as *client) lastContact() (at time.Time, neighbour string) {
	as.mu.Lock()
	defer as.mu.Unlock()
	return as.lastHeard, as.lastNeighbour
}

// noteTurnedAway keeps the counter of a request that a standby refuses. If no msfc leads, nobody else
// has seen it, and the AS need not send it again (TS 29.468 clause 5.6.2).
func (as *client) noteTurnedAway(conn *diameter.Conn, message *diameter.Message) {
	reported := restartInfoOfDirect(conn, message)
	if !reported.HasCounter {
		return
	}
	if diameter.Fold(conn.Peer.Host) != as.host {
		reported.StateID = 0
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	as.turnedAway = reported
	as.turnedAwayAt = time.Now()
}

// lastTurnedAway returns what noteTurnedAway has kept, unless that is so old that another leader may know better.
func (as *client) lastTurnedAway() diameter.RestartInfo {
	const longestElection = time.Minute
	as.mu.Lock()
	defer as.mu.Unlock()
	if time.Since(as.turnedAwayAt) > longestElection {
		return diameter.RestartInfo{}
	}
	return as.turnedAway
}

// silence is the time since the AS was last heard.
func (as *client) silence() time.Duration {
	at, _ := as.lastContact()
	return time.Since(at)
}

// decode takes an AS's long requests one at a time, so that they leave the other processors free.
func (as *client) decode(body []byte) (mb2.Request, error) {
	const long = 4 << 10
	if len(body) > long {
		as.decodingLong.Lock()
		defer as.decodingLong.Unlock()
	}
	var request mb2.Request
	err := request.UnmarshalBinary(body)
	return request, err
}

func (as *client) stopNotifier() {
	if as.cancelNotifier != nil {
		as.cancelNotifier()
		as.cancelNotifier = nil
	}
}
