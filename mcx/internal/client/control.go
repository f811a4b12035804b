package client

import (
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// pagingPause is the least time between two answers to paging. A radio stays connected for longer.
const pagingPause = 2 * time.Second

// handleControl is where every subchannel control message is received.
func (c *Client) handleControl(via *bearer, at netip.AddrPort, datagram []byte) {
	keyHolder := via.keyHolderAt(at)
	plain := c.unprotect(keyHolder, datagram)
	messages, err := subchannel.ParseMessages(plain, c.options.PLMN)
	if err != nil {
		c.options.Log.Warn("subchannel control dropped", "tmgi", via.tmgi, "why", err)
	}
	for _, message := range messages {
		switch m := message.(type) {
		case *subchannel.Control:
			c.handleMapping(via, at, m)
		case *subchannel.Paging:
			c.handlePaging(via, m)
		case *subchannel.Announcement:
			c.acknowledge(keyHolder, m)
		}
	}
}

// keyHolderAt returns the bearer whose key protects a subchannel. On a bearer that only carries calls, that
// is the one which brought the call's Map (TS 24.379 14.2.2.2, note 6).
func (b *bearer) keyHolderAt(at netip.AddrPort) *bearer {
	if b.hasGPMS() {
		return b
	}
	for _, call := range b.calls {
		if call.media == at || call.floor == at {
			return call.mappedOn
		}
	}
	return b
}

func (c *Client) handleMapping(via *bearer, at netip.AddrPort, m *subchannel.Control) {
	b := via
	if m.TMGI.IsValid() {
		b = c.stored(m.TMGI)
	}
	if b == nil || !mayControl(via.keyHolderAt(at), b) {
		return
	}

	g := c.groupWithID(m.Group)
	if g != nil && !g.inCall {
		g = nil
	}
	if m.Unmap {
		c.unmap(b, g)
	} else if at == via.gpms.Address {
		c.handleMap(via, b, g, m)
	}
}

func (c *Client) groupWithID(id string) *group {
	for _, g := range c.groups {
		if uri.Key(g.ID) == uri.Key(id) {
			return g
		}
	}
	return nil
}

// handlePaging has an idle radio connect (TS 24.380 10.3.5). A modem makes its service request when it has a
// packet to send, so the client repeats its listening status.
func (c *Client) handlePaging(via *bearer, m *subchannel.Paging) {
	g := c.groupWithID(m.Group)
	if g == nil {
		return
	}
	g.paged++
	if time.Since(c.pagingAnswered) >= pagingPause {
		c.pagingAnswered = time.Now()
		c.options.Log.Info("paged", "group", g.Name, "tmgi", via.tmgi)
		c.repeatStatus(via)
	}
}

// acknowledge answers an announcement on a bearer with a listening status (TS 24.380 10.3.6).
func (c *Client) acknowledge(via *bearer, m *subchannel.Announcement) {
	for _, tmgi := range slices.Concat([]tmgimap.TMGI{m.Session, m.TMGI}, m.Alternatives) {
		b := c.stored(tmgi)
		if b == nil {
			continue
		}
		if mayControl(via, b) {
			c.announcementsOnBearer++
			c.repeatStatus(b)
		}
		return
	}

	// Without the announcement by SIP, the client cannot listen. All such answers have one subject, so that
	// they cannot crowd other reports out.
	c.announcementsOnBearer++
	status := usage.Listening{TMGIs: []tmgimap.TMGI{m.TMGI}, GeneralPurpose: true, Unicast: true}
	info := usage.Info{Form: via.form, Listening: []usage.Listening{status}}
	c.post("unknown bearer", via.identity, body.Body{Usage: []usage.Info{info}})
}

// repeatStatus reports whether the client can hear a bearer, even if it has said so before.
func (c *Client) repeatStatus(b *bearer) {
	c.reportListening(b, listeningReport{listening: b.audible, generalPurpose: true})
}
