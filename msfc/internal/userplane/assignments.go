package userplane

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

// ErrUnknownNode means that no such user plane is configured.
var ErrUnknownNode = errors.New("no such user plane")

// recordOf returns what a node is to do. One that has never answered has its own name as
// its user-plane ID. It needs p.mu.
func (p *Pool) recordOf(n *node) store.Node {
	if record, found := p.records[n.name]; found {
		return record
	}
	return store.Node{Name: n.name, UserPlaneID: n.name}
}

// isSpare reports whether a node has no user-plane ID, and so no bearers.
func isSpare(record store.Node) bool { return record.UserPlaneID == "" }

// nodeWithID returns the node that has a user-plane ID, or nil. It needs p.mu.
func (p *Pool) nodeWithID(userPlaneID string) *node {
	if userPlaneID == "" {
		return nil
	}
	// Until a spare takes over, the ID is the node's own name.
	named := p.nodes[userPlaneID]
	if named != nil && p.recordOf(named).UserPlaneID == userPlaneID {
		return named
	}
	for _, n := range p.nodes {
		if p.recordOf(n).UserPlaneID == userPlaneID {
			return n
		}
	}
	return nil
}

// nodeWithAddr returns the configured node to which an MB2-U address is assigned, or nil. It needs p.mu.
func (p *Pool) nodeWithAddr(addr netip.Addr, except *node) *node {
	for _, n := range p.nodes {
		if n != except && p.recordOf(n).Addr == addr {
			return n
		}
	}
	return nil
}

// Has implements [delivery.UserPlane].
func (p *Pool) Has(userPlaneID string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.nodeWithID(userPlaneID) != nil
}

// storeRecords stores those of the records that have changed. It needs p.recordsMu.
func (p *Pool) storeRecords(records ...store.Node) error {
	p.mu.Lock()
	records = slices.DeleteFunc(records, func(record store.Node) bool { return p.records[record.Name] == record })
	p.mu.Unlock()
	if len(records) == 0 {
		return nil
	}
	if err := p.options.State.PutNodes(records...); err != nil {
		return fmt.Errorf("store: %w", err)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	for _, record := range records {
		p.records[record.Name] = record
	}
	p.broadcastChange()
	return nil
}

// assign decides what a node that has just answered is to do. It returns its new record, and
// those of the removed nodes that lose their address to it. It needs p.recordsMu and p.mu.
func (p *Pool) assign(n *node, addressState pfcp.AddressState) (record store.Node, displaced []store.Node) {
	record = p.recordOf(n)
	record.Floating = len(addressState.CanTake) > 0
	switch {
	case !record.Floating:
		record.Addr = addressState.Addr
	case slices.Contains(addressState.CanTake, record.Addr):
		// It keeps the address that it has been assigned.
	case addressState.Own.IsValid() && p.nodeWithAddr(addressState.Own, nil) == nil:
		record.Addr = addressState.Own
	default:
		spare := store.Node{Name: record.Name, Floating: true, Drained: record.Drained}
		return spare, nil
	}

	if record.Addr == addressState.Own {
		record.Advertise = addressState.Advertise
		record.Addr6 = addressState.Own6
	}
	// Only a node that serves the address can give out its own ports there.
	if record.Addr == addressState.Addr {
		record.Ports = addressState.Ports
	}
	if isSpare(record) {
		record.UserPlaneID = p.newUserPlaneID(n)
	}
	return record, p.displacedBy(record)
}

// displacedBy returns the records, made into spares, of the removed nodes that had the same
// floating address. It needs p.mu.
func (p *Pool) displacedBy(record store.Node) []store.Node {
	var displaced []store.Node
	for _, other := range p.records {
		sameFloatingAddr := record.Floating && other.Floating && other.Addr == record.Addr
		if sameFloatingAddr && p.nodes[other.Name] == nil {
			displaced = append(displaced, store.Node{Name: other.Name, Floating: true})
		}
	}
	return displaced
}

// newUserPlaneID returns an ID that no record has, made of a node's name and a number. It needs p.mu.
func (p *Pool) newUserPlaneID(n *node) string {
	inUse := map[string]bool{}
	for _, record := range p.records {
		inUse[record.UserPlaneID] = true
	}
	for number := 2; ; number++ {
		id := fmt.Sprintf("%s#%d", n.name, number)
		if !inUse[id] {
			return id
		}
	}
}

// Drain keeps new bearers off a node, or lets them on again. A drained node passes
// those that it has to a spare, if one can take its address.
func (p *Pool) Drain(_ context.Context, name string, on bool) error {
	p.recordsMu.Lock()
	defer p.recordsMu.Unlock()
	p.mu.Lock()
	n := p.nodes[name]
	if n == nil {
		p.mu.Unlock()
		return ErrUnknownNode
	}
	record := p.recordOf(n)
	p.mu.Unlock()

	record.Drained = on
	return p.storeRecords(record)
}
