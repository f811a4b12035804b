package mb2server

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
)

// Peers stores what each AS last said of itself, and releases what an AS held before its restart.
type Peers struct {
	rules  *bearer.Service
	outbox *outbox.Outbox
	log    *slog.Logger

	mu     sync.Mutex
	states map[model.Owner]*peerState
}

type peerState struct {
	// restarts is ahead of the record, until the next update.
	restarts *restartTracker
	// updateLock is held while the record is changed.
	updateLock chan struct{}

	// Peers.mu guards these. generation is the one that the record, and all that the AS holds, belong to.
	record     model.Peer
	generation uint64
}

func newPeerState(record model.Peer) *peerState {
	stored := diameter.RestartInfo{StateID: record.StateID, Counter: record.Restarts, HasCounter: record.Counted}
	return &peerState{restarts: newRestartTracker(stored), updateLock: make(chan struct{}, 1), record: record}
}

// NewPeers takes over the stored records.
func NewPeers(stored []model.Peer, rules *bearer.Service, notices *outbox.Outbox, log *slog.Logger) *Peers {
	p := &Peers{rules: rules, outbox: notices, log: log, states: map[model.Owner]*peerState{}}
	for _, record := range stored {
		p.states[record.Owner] = newPeerState(record)
	}
	return p
}

// Get returns an owner's record. Its Host is empty if it never spoke.
func (p *Peers) Get(owner model.Owner) model.Peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := p.states[owner]
	if state == nil {
		return model.Peer{}
	}
	return state.record
}

func (p *Peers) stateOf(owner model.Owner) *peerState {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.states[owner] == nil {
		p.states[owner] = newPeerState(model.Peer{Owner: owner})
	}
	return p.states[owner]
}

func (p *Peers) restartsOf(owner model.Owner) *restartTracker { return p.stateOf(owner).restarts }

// noteConnection gives the AS's own connection, which may be nil, to its tracker.
func (p *Peers) noteConnection(owner model.Owner, conn *diameter.Conn) {
	p.restartsOf(owner).noteConnection(conn, p.Get(owner).Heartbeat)
}

// peerChange is a record before and after an update.
type peerChange struct {
	old, next  model.Peer
	generation uint64
	restarted  bool
}

// isNeeded is false for an AS that has only connected, since that holds nothing.
func (c peerChange) isNeeded() bool { return c.restarted || (c.next != c.old && c.next.Host != "") }

func (p *Peers) changeOf(state *peerState, edit func(*model.Peer)) peerChange {
	p.mu.Lock()
	defer p.mu.Unlock()
	known, generation := state.restarts.current()
	next := state.record
	next.StateID = known.StateID
	next.Restarts = known.Counter
	next.Counted = known.HasCounter
	edit(&next)
	return peerChange{old: state.record, next: next, generation: generation, restarted: generation != state.generation}
}

// update stores what is known of an AS's restarts, and what edit changes in its record. If the AS has
// restarted, all that it held is released before update returns (TS 29.468 clause 5.6.6).
func (p *Peers) update(ctx context.Context, owner model.Owner, edit func(*model.Peer)) (model.Peer, error) {
	// Most messages change nothing, and so need no lock.
	state := p.stateOf(owner)
	change := p.changeOf(state, edit)
	if !change.isNeeded() {
		return change.next, nil
	}

	select {
	case state.updateLock <- struct{}{}:
		defer func() { <-state.updateLock }()
	case <-ctx.Done():
		return model.Peer{}, fmt.Errorf("waiting for the peer's restart: %w", ctx.Err())
	}

	// The record may have changed during the wait.
	change = p.changeOf(state, edit)
	if !change.isNeeded() {
		return change.next, nil
	}
	err := p.commit(ctx, state, change)

	// The next message tries again. This one may be a refresh or a stop, which must not fail for that.
	mayWait := !change.restarted && change.old.Host != ""
	if mayWait {
		return change.next, nil
	}
	return change.next, err
}

func (p *Peers) commit(ctx context.Context, state *peerState, change peerChange) error {
	owner := change.next.Owner
	stored := model.Change{Peers: []model.Peer{change.next}}
	if change.restarted {
		if err := state.restarts.awaitEarlierRequests(ctx, change.generation); err != nil {
			return fmt.Errorf("waiting for the requests from before the peer's restart: %w", err)
		}
		p.log.Warn("peer restarted: releasing its TMGIs", "peer", owner, "tmgis", len(p.rules.Held(owner)),
			"restart_counter", change.next.Restarts, "origin_state_id", change.next.StateID)
		if err := p.rules.ReleaseAll(ctx, owner); err != nil {
			return err
		}
		stored.GoneNotices = p.outbox.Notices(owner, math.MaxInt)
	}
	if err := p.outbox.Commit(stored); err != nil {
		return err
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	state.record = change.next
	state.generation = change.generation
	return nil
}
