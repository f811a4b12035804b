package mb2server

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
)

// lateRequestTime is how long after a restart of an AS an agent may still bring a request from before it.
const lateRequestTime = time.Minute

// errRestarted is a permanent failure, so that no agent sends the request again.
var errRestarted = &diameter.Error{Code: diameter.UnableToComply, Text: "the AS has restarted since this request"}

// restartTracker follows the restarts of one AS, in the order in which its messages arrive.
//
// A generation is the time between two restarts. A request belongs to the generation in which it arrives, and
// runs only in that one. So it cannot outlast a restart, in whatever order the queue runs it.
type restartTracker struct {
	mu         sync.Mutex
	history    diameter.RestartHistory
	generation uint64
	// running holds the requests that have begun.
	running map[*runningRequest]struct{}

	// former is what was known until the last restart.
	former      diameter.RestartInfo
	restartedAt time.Time

	// conn is the AS's own connection, and ofConn what has been taken from it.
	conn   *diameter.Conn
	ofConn diameter.RestartInfo
}

type runningRequest struct {
	generation uint64
	cancel     context.CancelCauseFunc
	done       chan struct{}
}

func newRestartTracker(stored diameter.RestartInfo) *restartTracker {
	history := diameter.RestartHistory{Highest: stored, Latest: stored}
	return &restartTracker{history: history, running: map[*runningRequest]struct{}{}}
}

// current returns what is known of the AS, and its generation.
func (t *restartTracker) current() (diameter.RestartInfo, uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.history.Highest, t.generation
}

// noteConnection takes in the CER or CEA and the watchdogs of the AS's own connection, which may be nil.
func (t *restartTracker) noteConnection(conn *diameter.Conn, hasHeartbeats bool) {
	if conn == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()

	// Each report is taken once, since later messages may have superseded it.
	reported := conn.PeerRestartInfo()
	if conn == t.conn && reported == t.ofConn {
		return
	}
	t.conn = conn
	t.ofConn = reported

	// An AS with heartbeats may leave its counter to its first message of MB2-C (TS 29.468 clause 5.6.2), and
	// that may show that it has lost nothing. So noteDirect judges the two values together.
	counterWillFollow := hasHeartbeats && t.history.Highest.HasCounter && !reported.HasCounter
	if !counterWillFollow {
		t.noteLocked(reported)
	}
}

// noteDirect takes in a message on the AS's own connection, and returns the generation that it belongs to.
func (t *restartTracker) noteDirect(conn *diameter.Conn, message *diameter.Message) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.noteLocked(restartInfoOfDirect(conn, message))
	return t.generation
}

// restartInfoOfDirect returns the values of a message on the AS's own connection. The Origin-State-Id of
// the connection holds for a message that has none.
func restartInfoOfDirect(conn *diameter.Conn, message *diameter.Message) diameter.RestartInfo {
	reported := message.RestartInfo()
	reported.StateID = cmp.Or(reported.StateID, conn.PeerRestartInfo().StateID)
	return reported
}

// noteRelayed is noteDirect for a message that an agent has brought. Only its Restart-Counter counts
// (TS 23.007 clause 17D.2).
func (t *restartTracker) noteRelayed(message *diameter.Message) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	reported := message.RestartInfo()
	reported.StateID = 0

	// Several paths do not keep the order of messages.
	hasFormerCounter := reported.HasCounter && t.former.HasCounter && reported.Counter == t.former.Counter
	isSuperseded := reported.Counter < t.history.Highest.Counter
	if hasFormerCounter && isSuperseded && time.Since(t.restartedAt) < lateRequestTime {
		return t.generation - 1
	}

	// The AS may have restarted unseen, even if its old connection still seems open. Its next connection must
	// not end what it has set up since then.
	t.history.Highest.StateID = 0
	t.history.Latest.StateID = 0
	t.noteLocked(reported)
	return t.generation
}

// note takes in what the AS has reported before this term.
func (t *restartTracker) note(reported diameter.RestartInfo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.noteLocked(reported)
}

func (t *restartTracker) noteLocked(reported diameter.RestartInfo) {
	before := t.history.Latest
	if t.history.Note(reported) {
		t.former = before
		t.restartedAt = time.Now()
		t.generation++
		for request := range t.running {
			request.cancel(errRestarted)
		}
	}
}

// begin lets a request run, unless its generation is over. A restart cancels the context that it returns,
// with the cause errRestarted. The caller must call end.
func (t *restartTracker) begin(ctx context.Context, generation uint64) (_ context.Context, end func(), err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if generation != t.generation {
		return nil, nil, errRestarted
	}
	ctx, cancel := context.WithCancelCause(ctx)
	request := &runningRequest{generation: generation, cancel: cancel, done: make(chan struct{})}
	t.running[request] = struct{}{}
	return ctx, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.running, request)
		cancel(nil)
		close(request.done)
	}, nil
}

// awaitEarlierRequests waits until no request from before a generation runs.
func (t *restartTracker) awaitEarlierRequests(ctx context.Context, generation uint64) error {
	var earlier []*runningRequest
	t.mu.Lock()
	for request := range t.running {
		if request.generation < generation {
			earlier = append(earlier, request)
		}
	}
	t.mu.Unlock()

	for _, request := range earlier {
		select {
		case <-request.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// noteRestartInfo gives a message of an AS to its tracker, and returns the generation that it belongs to.
// It does not block. The notifier releases what a restarted AS held, if no request does so first.
func (s *Server) noteRestartInfo(term *Term, as *client, conn *diameter.Conn, message *diameter.Message) uint64 {
	tracker := term.Peers.restartsOf(as.owner)
	_, before := tracker.current()
	var generation uint64
	if diameter.Fold(conn.Peer.Host) == as.host {
		term.Peers.noteConnection(as.owner, conn)
		generation = tracker.noteDirect(conn, message)
	} else {
		generation = tracker.noteRelayed(message)
	}
	if generation > before {
		as.wakeNotifier.Notify()
	}
	return generation
}

// noteNeighbour is noteRestartInfo for the base protocol, if the neighbour is an AS. A standby has nothing to
// do, since the connection keeps the values until this msfc leads.
func (s *Server) noteNeighbour(conn *diameter.Conn) {
	as := s.settings().clients[diameter.Fold(conn.Peer.Host)]
	if as == nil {
		return
	}
	term := s.term.Load()
	if term != nil {
		term.Peers.noteConnection(as.owner, conn)
	}
	as.wakeNotifier.Notify()
}
