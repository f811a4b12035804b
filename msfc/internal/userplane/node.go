package userplane

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
)

type state int

const (
	down state = iota
	// restoring nodes take only bearers that have an address already. A new bearer
	// might be given the port of one that is not restored yet.
	restoring
	up
)

func (s state) String() string { return [...]string{down: "down", restoring: "restoring", up: "up"}[s] }

// node is one MSF-U. All but its address and name need Pool.mu.
type node struct {
	addr netip.AddrPort
	name string
	sais []uint16

	state state
	// upSince is when it last came up, and downReason what ended its last association.
	upSince    time.Time
	downReason string
	// association is nil while it has none.
	association *association
	// addressState is what it last said of the addresses and ports that it serves, or could serve.
	addressState  pfcp.AddressState
	recoveryStamp uint32
	feed          feed

	// silentSince is since when it does not answer, or zero.
	silentSince time.Time
	// refusingSince is since when it cannot serve its address, or zero.
	refusingSince time.Time
	// abandoned means that it has failed in either way for so long that its bearers are given up.
	abandoned bool
	// lastRefusal is when it last could not serve an address. Its restart clears that.
	lastRefusal time.Time
}

// hasFailedFor reports whether the node has been silent, or unable to serve its address, for at least so long.
func (n *node) hasFailedFor(duration time.Duration) bool {
	hasLasted := func(since time.Time) bool { return !since.IsZero() && time.Since(since) >= duration }
	return hasLasted(n.silentSince) || hasLasted(n.refusingSince)
}

// noteRecoveryStamp gives a node that has restarted a new chance, since its fault may have been repaired.
func (p *Pool) noteRecoveryStamp(n *node, stamp uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n.recoveryStamp != stamp {
		n.recoveryStamp = stamp
		n.lastRefusal = time.Time{}
	}
}

// noteRefusal records that a node cannot serve the address that it was given.
func (p *Pool) noteRefusal(n *node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n.lastRefusal = time.Now()
	if n.refusingSince.IsZero() {
		n.refusingSince = n.lastRefusal
	}
}

// noteDisassociated records why a node has no association. One that did not answer is down in any case.
func (p *Pool) noteDisassociated(n *node, next state, reason error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n.state = next
	n.association = nil
	n.downReason = reason.Error()
	if errors.Is(reason, pfcp.ErrNoResponse) {
		n.state = down
		if n.silentSince.IsZero() {
			n.silentSince = time.Now()
		}
	}
	p.broadcastChange()
}

// request returns a node's response, with an error unless that is an acceptance. It first confirms
// that this msfc leads: MSF-U fences off an old leader too, but only once the new one has reached it.
func (p *Pool) request(ctx context.Context, n *node, request *pfcp.Message) (*pfcp.Message, error) {
	if err := p.options.State.Confirm(ctx); err != nil {
		return nil, err
	}
	began := time.Now()
	response, err := p.endpoint.Request(ctx, n.addr, request)
	p.options.Log.LogAttrs(ctx, slog.LevelDebug, "request to a user plane", slog.String("node", n.name),
		slog.Int("pfcp_type", int(request.Type)), slog.Bool("answered", err == nil),
		slog.Duration("took", time.Since(began)))
	if err != nil {
		return nil, err
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	n.silentSince = time.Time{}
	if n.refusingSince.IsZero() {
		n.abandoned = false
	}
	return response, response.Err()
}
