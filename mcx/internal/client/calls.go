package client

import (
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane/fec"
	"github.com/msf-gateway/msf/mcx/internal/radio"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/subchannel"
)

// call is a group that is mapped to a bearer.
type call struct {
	// floor is the same as media, unless floor control has a port of its own.
	media, floor netip.AddrPort
	status       status
}

// tune joins and leaves a bearer's subchannels, as its announcement and calls need.
func (c *Client) tune(b *bearer) {
	var wanted []netip.AddrPort
	if c.inArea(b) {
		if b.line != 0 {
			wanted = append(wanted, b.gpms.Address)
		}
		for _, call := range b.calls {
			wanted = append(wanted, call.media, call.floor)
		}
		f := b.fec()
		if f != nil {
			wanted = append(wanted, f.Repair)
		}
	}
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
		leave, err := c.o.Receiver.Join(radio.Flow{TMGI: b.local, To: at, ROHC: b.rohc}, func(payload []byte) { c.receive(b, at, payload) })
		if err != nil {
			c.o.Log.Warn("cannot join a subchannel", "tmgi", b.local, "address", at, "why", err)
			continue
		}
		b.flows[at] = leave
	}
}

// receive takes a payload from a subchannel, and undoes FEC.
func (c *Client) receive(b *bearer, at netip.AddrPort, payload []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := b.fec()
	if b.flows[at] == nil {
		return
	} else if f == nil {
		c.dispatch(b, at, payload, false)
		return
	}
	if b.decoder == nil {
		b.decoder, _ = fec.NewDecoder(fecParams(f)) // They were checked with the announcement.
	}
	// The decoder must not be used from its own callback, and dispatch leads to no use of it.
	recovered := func(id uint8, payload []byte) {
		i := slices.IndexFunc(f.Flows, func(flow subchannel.Flow) bool { return flow.ID == id })
		if i >= 0 {
			c.dispatch(b, f.Flows[i].Address, payload, true)
		}
	}
	var err error
	i := slices.IndexFunc(f.Flows, func(flow subchannel.Flow) bool { return flow.Address == at })
	if i >= 0 {
		payload, err = b.decoder.Source(f.Flows[i].ID, payload, recovered)
	}
	if at == f.Repair {
		_ = b.decoder.Repair(payload, recovered) // Bad repair recovers nothing.
	} else if err == nil {
		c.dispatch(b, at, payload, false)
	}
}

func (c *Client) dispatch(b *bearer, at netip.AddrPort, payload []byte, recovered bool) {
	if at == b.gpms.Address || subchannel.IsRTCP(payload) {
		c.control(b, at, payload)
		return
	}
	for g, call := range b.calls {
		count := &g.heard.Bearer
		if call.media == at {
			if recovered {
				count = &g.heard.Recovered
			}
			c.hear(g, payload, count)
		}
	}
}

// control is where every Map and Unmap is received.
func (c *Client) control(via *bearer, at netip.AddrPort, datagram []byte) {
	controls, err := subchannel.ParseControl(c.unprotect(via, datagram), c.o.PLMN)
	if err != nil {
		c.o.Log.Warn("subchannel control dropped", "tmgi", via.tmgi, "why", err)
	}
	for _, m := range controls {
		b := via
		if m.TMGI.IsValid() {
			b = c.stored(m.TMGI)
		}
		var g *group
		i := slices.IndexFunc(c.groups, func(g *group) bool { return g.inCall && uri.Key(g.ID) == uri.Key(m.Group) })
		if i >= 0 {
			g = c.groups[i]
		}
		switch {
		case b == nil || !mayControl(via, b):
		case m.Unmap:
			c.unmap(b, g)
		case at == via.gpms.Address:
			c.mapped(b, g, m)
		}
	}
}

// mapped follows a Map. g is nil for a group whose call the client is not in.
func (c *Client) mapped(b *bearer, g *group, m subchannel.Control) {
	next := call{media: m.Media, floor: m.Media}
	if m.FloorPort != 0 {
		next.floor = netip.AddrPortFrom(m.Media.Addr(), m.FloorPort)
	}
	// Its Unmap was missed if the subchannel is now another group's.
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
	c.tune(b)
	audible := b.audible && b.flows[next.media] != nil
	if audible != (next.status == listening) { // Listening, 1.
		c.reportListening(b, audible, false, g)
	}
}

func (c *Client) unmap(b *bearer, g *group) {
	if call := b.calls[g]; call != nil {
		if call.status == listening {
			c.reportListening(b, false, false, g)
		}
		delete(b.calls, g)
		c.tune(b)
	}
}
