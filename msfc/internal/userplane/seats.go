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

var errMoved = errors.New("its address has been given or taken")

// record returns what a node is to do. One that has never answered has the seat of its
// own name. It needs p.mu.
func (p *Pool) record(n *node) store.Node {
	if record, found := p.records[n.name]; found {
		return record
	}
	return store.Node{Name: n.name, Seat: n.name}
}

// holder returns the node in a seat, or nil. It needs p.mu.
func (p *Pool) holder(seat string) *node {
	if n := p.nodes[seat]; n != nil && p.record(n).Seat == seat {
		return n
	}
	for _, n := range p.nodes {
		if seat != "" && p.record(n).Seat == seat {
			return n
		}
	}
	return nil
}

// Has implements [delivery.UserPlane].
func (p *Pool) Has(seat string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.holder(seat) != nil
}

// put stores the records that have changed. It needs p.seating.
func (p *Pool) put(records ...store.Node) error {
	p.mu.Lock()
	records = slices.DeleteFunc(records, func(r store.Node) bool { return p.records[r.Name] == r })
	p.mu.Unlock()
	if len(records) == 0 {
		return nil
	}
	if err := p.o.State.PutNodes(records...); err != nil {
		return fmt.Errorf("store: %w", err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range records {
		p.records[r.Name] = r
	}
	p.announce()
	return nil
}

// seat decides what a node that has just answered is to do. It returns its record first,
// and then those of removed nodes that lose their address to it. It needs p.seating.
func (p *Pool) seat(n *node, h pfcp.Holding) (records []store.Node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.record(n)
	r.Floating = len(h.CanTake) > 0
	switch {
	case !r.Floating:
		r.Addr = h.Addr
	case slices.Contains(h.CanTake, r.Addr):
	case h.Own.IsValid() && p.assignee(h.Own, nil) == nil:
		r.Addr = h.Own
	default:
		return []store.Node{{Name: r.Name, Floating: true, Drained: r.Drained}}
	}
	if r.Addr == h.Own {
		r.Advertise = h.Advertise
	}
	if h.Addr == r.Addr { // Only a node that serves the address can give out its own ports there.
		r.Ports = h.Ports
	}
	for i := 2; r.Seat == ""; i++ {
		seat := fmt.Sprintf("%s#%d", n.name, i)
		if !p.taken(seat) {
			r.Seat = seat
		}
	}
	records = append(records, r)
	for _, other := range p.records {
		if r.Floating && other.Floating && other.Addr == r.Addr && p.nodes[other.Name] == nil {
			records = append(records, store.Node{Name: other.Name, Floating: true})
		}
	}
	return records
}

// assignee returns the configured node that has an address, other than but, or nil. It needs p.mu.
func (p *Pool) assignee(addr netip.Addr, but *node) *node {
	for _, n := range p.nodes {
		if n != but && p.record(n).Addr == addr {
			return n
		}
	}
	return nil
}

func (p *Pool) taken(seat string) bool {
	for _, r := range p.records {
		if r.Seat == seat {
			return true
		}
	}
	return false
}

// Drain keeps new bearers off a node, or lets them on again. A drained node passes
// those that it has to a spare, if one can take its address.
func (p *Pool) Drain(_ context.Context, name string, on bool) error {
	p.seating.Lock()
	defer p.seating.Unlock()
	p.mu.Lock()
	n := p.nodes[name]
	if n == nil {
		p.mu.Unlock()
		return ErrUnknownNode
	}
	r := p.record(n)
	p.mu.Unlock()
	r.Drained = on
	return p.put(r)
}
