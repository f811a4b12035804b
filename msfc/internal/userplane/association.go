package userplane

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

// maxSetupRounds is how many Association Setup Requests it may take until a node serves its address.
const maxSetupRounds = 3

var errReassigned = errors.New("its address has been given or taken")

// association is one PFCP association. It is aborted whenever we are unsure what the node holds,
// since the next one restores every stored bearer and sweeps away the rest.
type association struct {
	ctx      context.Context //nolint:containedctx // It is the association's lifetime.
	abort    context.CancelCauseFunc
	requests sync.WaitGroup

	// seids holds the node's SEID of each bearer that is confirmed in this association. It needs Pool.mu.
	seids map[model.ID]uint64
	// addresses6 holds the IPv6 address at which the node has said that each of those bearers takes media
	// too. It needs Pool.mu.
	addresses6 map[model.ID]netip.Addr
	// full means that the node has refused a bearer for lack of room, and has neither taken nor
	// dropped one since. It needs Pool.mu.
	full bool

	polling
}

// reassociate ends a node's association at once, if it has one, so that the next begins.
func (p *Pool) reassociate(n *node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n.association != nil {
		n.association.abort(errReassigned)
		n.state = restoring
		n.association = nil
	}
}

// keepAssociated associates with a node again and again.
func (p *Pool) keepAssociated(ctx context.Context, n *node, restore Restorer) {
	var hasWarned bool
	for {
		wasUp, err := p.runAssociation(ctx, n, restore)
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errReassigned) {
			continue
		}
		if pfcp.IsFenced(err) {
			err = fmt.Errorf("it has had a later leader of this state: %w", err)
		}
		if wasUp || !hasWarned {
			p.options.Log.Warn("user plane is not associated", "node", n.name, "why", err, "event", "user_plane_down")
			hasWarned = true
		}
		p.prepareRetry(ctx, n, wasUp, err)
	}
}

// prepareRetry marks a node as down unless it is likely to be back at once, and pauses if that is needed.
func (p *Pool) prepareRetry(ctx context.Context, n *node, wasUp bool, err error) {
	switch {
	case errors.Is(err, pfcp.ErrNoResponse):
		// The retransmissions of the next request are pause enough.
		p.noteDisassociated(n, down, err)
	case wasUp:
		// A node that has just answered is worth waiting for, so it stays in the state restoring.
	default:
		p.noteDisassociated(n, down, err)
		backoff.Sleep(ctx, p.options.Heartbeat)
	}
}

// runAssociation runs one association to its end, and returns why it has ended.
func (p *Pool) runAssociation(ctx context.Context, n *node, restore Restorer) (wasUp bool, err error) {
	a := &association{seids: map[model.ID]uint64{}, addresses6: map[model.ID]netip.Addr{}}
	a.ctx, a.abort = context.WithCancelCause(ctx)
	defer a.abort(nil)
	setup, err := p.setUp(ctx, n, a)
	if err != nil {
		return false, err
	}

	p.announceRun(n, setup.recoveryStamp)
	if a.givesEvidence {
		a.requests.Go(func() { p.keepPolling(n, a) })
	}
	err = p.restoreNode(a.ctx, n, setup.userPlaneIDs, restore)
	if err == nil {
		wasUp = true
		p.noteUp(n, a)
		if !a.givesEvidence && p.options.OnUsage != nil {
			a.requests.Go(func() { p.keepReadingCounters(n, a) })
		}
		err = p.sendHeartbeats(a.ctx, n, setup.recoveryStamp)
	}

	// If the association was aborted before, that reason is the one to report.
	a.abort(err)
	err = context.Cause(a.ctx)
	p.noteDisassociated(n, restoring, err)
	// A request of this association must not be sent again during the next.
	a.requests.Wait()
	return wasUp, err
}

// restoreNode applies the stored bearers, and then has the node drop all its other sessions.
func (p *Pool) restoreNode(ctx context.Context, n *node, userPlaneIDs []string, restore Restorer) error {
	for _, id := range userPlaneIDs {
		if err := restore(ctx, id); err != nil {
			return err
		}
	}
	_, err := p.request(ctx, n, p.endpoint.Sweep())
	return err
}

func (p *Pool) noteUp(n *node, a *association) {
	p.mu.Lock()
	if n.association == a {
		n.state = up
		n.upSince = time.Now()
		p.broadcastChange()
	}
	p.mu.Unlock()
	p.options.Log.Info("user plane is associated", "node", n.name, "event", "user_plane_up")
}

// sendHeartbeats returns when the node restarts or falls silent.
func (p *Pool) sendHeartbeats(ctx context.Context, n *node, recoveryStamp uint32) error {
	for backoff.Sleep(ctx, p.options.Heartbeat) {
		response, err := p.endpoint.Request(ctx, n.addr, p.endpoint.Heartbeat())
		if err != nil {
			return err
		}
		stamp, err := response.Stamp()
		if err != nil {
			return fmt.Errorf("heartbeat: %w", err)
		}
		if stamp != recoveryStamp {
			return errors.New("it has restarted")
		}
	}
	return context.Cause(ctx)
}

// setupResult is what the rest of an association needs to know of its setup.
type setupResult struct {
	recoveryStamp uint32
	// userPlaneIDs are those whose bearers are to be applied. They include one that the node can
	// no longer serve, whose bearers end in that way.
	userPlaneIDs []string
}

func (r *setupResult) addUserPlaneID(id string) {
	if id != "" && !slices.Contains(r.userPlaneIDs, id) {
		r.userPlaneIDs = append(r.userPlaneIDs, id)
	}
}

// setUp claims a node, has it serve the address that it should, and gives it the association.
// The first round only asks what the node holds, and each later one assigns it an address.
func (p *Pool) setUp(ctx context.Context, n *node, a *association) (setupResult, error) {
	var result setupResult
	var wanted netip.Addr
	for round := 1; ; round++ {
		assigns := round > 1
		stamp, addressState, err := p.claimNode(ctx, n, a, assigns, wanted)
		if err != nil {
			return setupResult{}, err
		}
		result.recoveryStamp = stamp

		// A floating address is assigned even if the node serves it already, so that it is announced again.
		needsAssignment := !assigns && len(addressState.CanTake) > 0
		outcome, err := p.applyAddressState(n, addressState, needsAssignment, a)
		if err != nil {
			return setupResult{}, err
		}
		result.addUserPlaneID(outcome.before.UserPlaneID)
		result.addUserPlaneID(outcome.after.UserPlaneID)
		if outcome.associated {
			return result, nil
		}

		wanted = outcome.after.Addr
		if round == maxSetupRounds {
			return setupResult{}, fmt.Errorf("it serves %s, and not %s as it was asked to", addressState.Addr, wanted)
		}
		wanted = p.handOverIfNeeded(ctx, n, addressState.Addr, wanted)
	}
}

// claimNode sends one Association Setup Request, and returns the node's Recovery Time Stamp and what it holds.
func (p *Pool) claimNode(
	ctx context.Context, n *node, a *association, assigns bool, addr netip.Addr,
) (uint32, pfcp.AddressState, error) {
	response, err := p.request(ctx, n, p.setupRequest(assigns, addr))
	_, refused := errors.AsType[*pfcp.Error](err)
	if refused && addr.IsValid() && !pfcp.IsFenced(err) {
		p.noteRefusal(n)
		return 0, pfcp.AddressState{}, fmt.Errorf("it cannot serve %s, and its log says why: %w", addr, err)
	}
	if err != nil {
		return 0, pfcp.AddressState{}, err
	}

	stamp, stampErr := response.Stamp()
	addressState, addressErr := response.AddressState()
	setupErr := a.readSetup(response)
	if err := errors.Join(stampErr, addressErr, setupErr); err != nil {
		return 0, pfcp.AddressState{}, err
	}
	p.noteRecoveryStamp(n, stamp)
	return stamp, addressState, nil
}

// setupRequest returns an Association Setup Request. If it assigns the zero address, the node is to serve none.
func (p *Pool) setupRequest(assigns bool, addr netip.Addr) *pfcp.Message {
	state := p.options.State
	claim := pfcp.Claim{Cluster: state.Name(), Term: state.Term(), Assign: assigns, Addr: addr}
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.nodeWithAddr(addr, nil)
	if n != nil {
		claim.Advertise = p.recordOf(n).Advertise
		claim.Addr6 = p.recordOf(n).Addr6
	}
	return p.endpoint.Claim(claim)
}

// roundOutcome is a node's record before and after a round of the setup, and whether the setup is complete.
type roundOutcome struct {
	before, after store.Node
	associated    bool
}

// applyAddressState stores what a node is to do, now that it has said what it holds. If it does
// that already, and needs no assignment, it gets the association.
func (p *Pool) applyAddressState(
	n *node, addressState pfcp.AddressState, needsAssignment bool, a *association,
) (roundOutcome, error) {
	p.recordsMu.Lock()
	defer p.recordsMu.Unlock()
	p.mu.Lock()
	before := p.recordOf(n)
	after, displaced := p.assign(n, addressState)
	p.mu.Unlock()

	// A failing disk must not keep bearers from a node that has no address to gain or lose.
	mustBeStored := after.UserPlaneID != before.UserPlaneID || (after.Floating && after.Addr != before.Addr)
	err := p.storeRecords(append([]store.Node{after}, displaced...)...)
	if err != nil && mustBeStored {
		return roundOutcome{}, err
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	n.addressState = addressState
	associated := !needsAssignment && after.Addr == addressState.Addr
	if associated {
		n.state = restoring
		n.association = a
		n.refusingSince = time.Time{}
		n.abandoned = false
		p.broadcastChange()
	}
	return roundOutcome{before: before, after: after, associated: associated}, nil
}
