package mb2server

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
)

// Peers keeps what each AS last said of itself, and notices its restarts.
type Peers struct {
	rules  *bearer.Service
	outbox *outbox.Outbox
	log    *slog.Logger

	mu      sync.Mutex
	records map[model.Owner]model.Peer
	// updateLocks holds a lock for each AS, which is taken while its record is changed.
	updateLocks map[model.Owner]chan struct{}
}

// NewPeers takes over the stored records.
func NewPeers(stored []model.Peer, rules *bearer.Service, notices *outbox.Outbox, log *slog.Logger) *Peers {
	p := &Peers{
		rules:       rules,
		outbox:      notices,
		log:         log,
		records:     map[model.Owner]model.Peer{},
		updateLocks: map[model.Owner]chan struct{}{},
	}
	for _, record := range stored {
		p.records[record.Owner] = record
	}
	return p
}

// Get returns an owner's record. Its Host is empty if it never spoke.
func (p *Peers) Get(owner model.Owner) model.Peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.records[owner]
}

// update records what a message says of its sender: edit changes the record. If the restart counter
// has risen, the sender has lost its state, and all that it held is released before update returns.
func (p *Peers) update(ctx context.Context, owner model.Owner, edit func(*model.Peer)) (model.Peer, error) {
	// Most messages change nothing, and so need no lock.
	old, next := p.edited(owner, edit)
	if next == old {
		return next, nil
	}

	lock := p.lockOf(owner)
	select {
	case lock <- struct{}{}:
		defer func() { <-lock }()
	case <-ctx.Done():
		return model.Peer{}, fmt.Errorf("waiting for the peer's restart: %w", ctx.Err())
	}

	// The record may have changed during the wait.
	old, next = p.edited(owner, edit)
	change := model.Change{Peers: []model.Peer{next}}
	if old.Counted && next.Restarts > old.Restarts {
		p.log.Warn("peer restarted: releasing its TMGIs", "peer", owner, "tmgis", len(p.rules.Held(owner)))
		if err := p.rules.ReleaseAll(ctx, owner); err != nil {
			return model.Peer{}, err
		}
		change.GoneNotices = p.outbox.Notices(owner, math.MaxInt)
	}

	if err := p.outbox.Commit(change); err != nil {
		// The next message brings all but the counter again. This one may be a refresh or a stop,
		// which must not fail for that.
		sameCounter := next.Counted == old.Counted && next.Restarts == old.Restarts
		if old.Host != "" && sameCounter {
			return next, nil
		}
		return next, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.records[owner] = next
	return next, nil
}

// edited returns an owner's record before and after an edit. It ignores a restart counter that has fallen.
func (p *Peers) edited(owner model.Owner, edit func(*model.Peer)) (old, next model.Peer) {
	old = p.Get(owner)
	next = old
	next.Owner = owner
	edit(&next)
	if old.Counted && next.Restarts < old.Restarts {
		p.log.Debug("restart counter fell, and is ignored", "peer", owner, "from", old.Restarts, "to", next.Restarts)
		next.Restarts = old.Restarts
	}
	return old, next
}

func (p *Peers) lockOf(owner model.Owner) chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.updateLocks[owner] == nil {
		p.updateLocks[owner] = make(chan struct{}, 1)
	}
	return p.updateLocks[owner]
}
