package client

import (
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// The conditions in this file are numbered as in TS 24.379 14.3.3.1.

// status is the most recent listening status that was reported.
type status string

const (
	unreported   status = ""
	listening    status = "listening"
	notListening status = "not-listening"
)

// reported is what the server has been told of a bearer.
type reported struct {
	// general is about its general purpose subchannel.
	general            status
	suspending, joined bool
}

func (b *bearer) listening() bool {
	for _, call := range b.calls {
		if call.status == listening {
			return true
		}
	}
	return b.general == listening
}

func (c *Client) inArea(b *bearer) bool {
	return slices.ContainsFunc(b.areas, func(area string) bool { return slices.Contains(c.areas, area) })
}

// audible reports whether the client is in a bearer's area, with good reception, and has
// joined its general purpose subchannel if it has one.
func (c *Client) audible(b *bearer) bool {
	return c.inArea(b) && c.bad == c.exceptions[b.local] && (b.line == 0 || b.flows[b.gpms.Address] != nil)
}

// review follows a change in a bearer's announcement, or in the radio.
func (c *Client) review(b *bearer, announced bool) {
	c.tune(b)
	was := b.audible
	b.audible = c.audible(b)
	switch {
	case b.audible && !was:
		// Meanwhile a subchannel may have gone to another group. The next Map will say.
		clear(b.calls)
		c.tune(b)
		fallthrough
	case b.audible && announced:
		if b.line != 0 { // Listening, 2.
			c.reportListening(b, true, true)
		}
	case !b.audible && (b.listening() || c.inArea(b) && b.line != 0 && b.general == unreported): // Not listening, 3.
		c.reportLoss(b)
	}
}

// reportLoss says that the client listens to nothing on a bearer.
func (c *Client) reportLoss(b *bearer) {
	for g, call := range b.calls {
		// The loss of a general purpose subchannel implies that of its bearer's calls.
		if b.line == 0 && call.status == listening {
			c.reportListening(b, false, false, g)
		}
		call.status = notListening
	}
	if b.line != 0 {
		c.reportListening(b, false, true)
	}
	b.suspending = false
	c.reportJoin(b, false)
}

func (c *Client) reportCancellation(b *bearer, acknowledge bool) {
	conversing := slices.ContainsFunc(c.bearers, func(other *bearer) bool { return len(other.calls) > 0 })
	general := b.general == listening
	for _, g := range c.groups {
		if call := b.calls[g]; call != nil && call.status != notListening { // Not listening, 1.
			c.reportListening(b, false, general, g)
		}
	}
	if !conversing && general { // Not listening, 2.
		c.reportListening(b, false, true)
	}
	c.reportJoin(b, false)
	if acknowledge || b.acknowledgeEnd {
		c.report(b, "deleting", usage.Info{Suspensions: []usage.Suspension{{Suspending: true, TMGIs: []tmgimap.TMGI{b.tmgi}}}})
	}
}

// reportListening sends the report of 14.3.3.2, about at most one call.
func (c *Client) reportListening(b *bearer, listens, general bool, groups ...*group) {
	l := usage.Listening{Listening: listens, TMGIs: []tmgimap.TMGI{b.tmgi}, GeneralPurpose: general, Unicast: true}
	now := notListening
	if listens {
		now = listening
		c.reportJoin(b, true)
	}
	if general {
		b.general = now
	}
	for _, g := range groups {
		l.Sessions = append(l.Sessions, g.Session)
		b.calls[g].status = now
	}
	c.report(b, fmt.Sprint(now, " ", general, l.Sessions), usage.Info{Listening: []usage.Listening{l}})
}

func (c *Client) reportJoin(b *bearer, joined bool) {
	if b.reportJoin && b.joined != joined {
		b.joined = joined
		c.report(b, fmt.Sprint("joined ", joined), usage.Info{Joins: []usage.Join{{Joined: joined, TMGI: b.tmgi}}})
	}
}

// warn follows the radio's notice of a suspension, or of its withdrawal. The schema allows
// one suspended TMGI in a body, so each gets a message.
func (c *Client) warn(suspending bool, tmgis, others []tmgimap.TMGI) {
	for _, tmgi := range tmgis {
		b := c.stored(tmgi)
		if b != nil && b.listening() && b.reportSuspension && b.suspending != suspending {
			s := usage.Suspension{Suspending: suspending, TMGIs: []tmgimap.TMGI{b.tmgi}}
			b.suspending = suspending
			if suspending {
				s.Others = others
			}
			c.report(b, fmt.Sprint("suspending ", suspending), usage.Info{Suspensions: []usage.Suspension{s}})
		}
	}
}

func (c *Client) report(b *bearer, subject string, info usage.Info) {
	info.Form = b.form
	c.post(b.tmgi.String()+" "+subject, b.identity, body.Body{Usage: []usage.Info{info}})
}
