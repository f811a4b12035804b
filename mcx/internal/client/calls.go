package client

import (
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane/fec"
	"github.com/msf-gateway/msf/mcx/internal/radio"
	"github.com/msf-gateway/msf/mcx/subchannel"
)

// call is a group that is mapped to a bearer.
type call struct {
	// floor is the same as media, unless floor control has a port of its own.
	media, floor netip.AddrPort
	status       status
	// mappedOn is the bearer whose general purpose subchannel brought the Map.
	mappedOn *bearer
}

// wantedFlows returns the subchannels that a bearer's announcement and calls need.
func (c *Client) wantedFlows(b *bearer) []netip.AddrPort {
	if !c.inArea(b) {
		return nil
	}
	var wanted []netip.AddrPort
	if b.hasGPMS() {
		wanted = append(wanted, b.gpms.Address)
	}
	for _, call := range b.calls {
		wanted = append(wanted, call.media, call.floor)
	}
	if b.fec() != nil {
		wanted = append(wanted, b.fec().Repair)
	}
	return wanted
}

// updateSubscriptions joins the subchannels of a bearer that are wanted, and leaves the others.
func (c *Client) updateSubscriptions(b *bearer) {
	wanted := c.wantedFlows(b)
	for at, leave := range b.flows {
		if !slices.Contains(wanted, at) {
			leave()
			delete(b.flows, at)
		}
	}

	for _, at := range wanted {
		if b.flows[at] != nil {
			continue
		}
		flow := radio.Flow{TMGI: b.local, To: at, ROHC: b.rohc}
		leave, err := c.options.Receiver.Join(flow, func(payload []byte) { c.receive(b, at, payload) })
		if err != nil {
			c.options.Log.Warn("cannot join a subchannel", "tmgi", b.local, "address", at, "why", err)
			continue
		}
		b.flows[at] = leave
	}
}

// receive takes a payload from a subchannel.
func (c *Client) receive(b *bearer, at netip.AddrPort, payload []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if b.flows[at] == nil {
		return // The receiver may deliver once more after the subchannel was left.
	}
	if b.fec() == nil {
		c.dispatch(b, at, payload, false)
	} else {
		c.receiveWithFEC(b, at, payload)
	}
}

func (c *Client) receiveWithFEC(b *bearer, at netip.AddrPort, payload []byte) {
	f := b.fec()
	if b.decoder == nil {
		b.decoder, _ = fec.NewDecoder(fecParams(f)) // The parameters were checked with the announcement.
	}
	// The decoder must not be used from its own callback, and dispatch leads to no use of it.
	recovered := func(id uint8, payload []byte) {
		i := slices.IndexFunc(f.Flows, func(flow subchannel.Flow) bool { return flow.ID == id })
		if i >= 0 {
			c.dispatch(b, f.Flows[i].Address, payload, true)
		}
	}

	var err error
	protected := slices.IndexFunc(f.Flows, func(flow subchannel.Flow) bool { return flow.Address == at })
	if protected >= 0 {
		payload, err = b.decoder.Source(f.Flows[protected].ID, payload, recovered)
	}
	if at == f.Repair {
		_ = b.decoder.Repair(payload, recovered) // Bad repair recovers nothing.
	} else if err == nil {
		c.dispatch(b, at, payload, false)
	}
}

// dispatch handles a payload as control or as voice. recovered means that FEC has restored it.
func (c *Client) dispatch(b *bearer, at netip.AddrPort, payload []byte, recovered bool) {
	if at == b.gpms.Address || subchannel.IsRTCP(payload) {
		c.handleControl(b, at, payload)
		return
	}
	for g, call := range b.calls {
		if call.media != at {
			continue
		}
		counter := &g.heard.Bearer
		if recovered {
			counter = &g.heard.Recovered
		}
		c.play(g, payload, counter)
	}
}

// handleMap follows a Map. g is nil for a group whose call the client is not in.
func (c *Client) handleMap(via, b *bearer, g *group, m *subchannel.Control) {
	next := call{media: m.Media, floor: m.Media, mappedOn: via}
	if m.FloorPort != 0 {
		next.floor = netip.AddrPortFrom(m.Media.Addr(), m.FloorPort)
	}
	// If another group had the subchannel, its Unmap was missed.
	for other, call := range b.calls {
		if other != g && call.media == next.media {
			c.unmap(b, other)
		}
	}
	if g == nil {
		return
	}
	old := b.calls[g]
	if old != nil {
		next.status = old.status
	}
	b.calls[g] = &next
	c.updateSubscriptions(b)

	audible := b.audible && b.flows[next.media] != nil
	reportedListening := next.status == listening
	if audible != reportedListening { // Listening, condition 1.
		c.reportListening(b, listeningReport{listening: audible, group: g})
	}
}

func (c *Client) unmap(b *bearer, g *group) {
	call := b.calls[g]
	if call == nil {
		return
	}
	if call.status == listening {
		c.reportListening(b, listeningReport{listening: false, group: g})
	}
	delete(b.calls, g)
	c.updateSubscriptions(b)
}
