package client

import (
	"cmp"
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

// reportedStatus is what the server has been told of a bearer.
type reportedStatus struct {
	// generalPurpose is about its general purpose subchannel.
	generalPurpose     status
	suspending, joined bool
}

func (b *bearer) isListening() bool {
	for _, call := range b.calls {
		if call.status == listening {
			return true
		}
	}
	return b.generalPurpose == listening
}

func (c *Client) inArea(b *bearer) bool {
	return slices.ContainsFunc(b.areas, func(area string) bool { return slices.Contains(c.areas, area) })
}

// isAudible reports whether the client is in a bearer's area, with good reception, and has
// joined its general purpose subchannel if it has one.
func (c *Client) isAudible(b *bearer) bool {
	goodReception := c.badReception == c.exceptions[b.local]
	joined := !b.hasGPMS() || b.flows[b.gpms.Address] != nil
	return c.inArea(b) && c.isOnRATOf(b) && goodReception && joined
}

// isOnRATOf is false if the client has moved to LTE or to 5G, and a bearer is announced only for the other.
func (c *Client) isOnRATOf(b *bearer) bool {
	move := c.tracker.RATChange()
	switch {
	case move.ToLTE():
		return b.onLTE
	case move.To5G():
		return b.form == usage.MBS
	}
	return true
}

// updateBearer follows a change in the radio or, if announced is set, in the bearer's announcement.
func (c *Client) updateBearer(b *bearer, announced bool) {
	c.updateSubscriptions(b)
	wasAudible := b.audible
	b.audible = c.isAudible(b)
	if !b.audible {
		serverExpectsReport := c.inArea(b) && b.hasGPMS() && b.generalPurpose == unreported
		if b.isListening() || serverExpectsReport { // Not listening, condition 3.
			c.reportLoss(b)
		}
		return
	}

	if !wasAudible {
		// Meanwhile a subchannel may have gone to another group. The next Map will say.
		clear(b.calls)
		c.updateSubscriptions(b)
	}
	if b.hasGPMS() && (announced || !wasAudible) { // Listening, condition 2.
		c.reportListening(b, listeningReport{listening: true, generalPurpose: true})
	}
}

// reportLoss says that the client listens to nothing on a bearer.
func (c *Client) reportLoss(b *bearer) {
	for g, call := range b.calls {
		// The loss of a general purpose subchannel implies that of its bearer's calls.
		if !b.hasGPMS() && call.status == listening {
			c.reportListening(b, listeningReport{listening: false, group: g})
		}
		call.status = notListening
	}
	if b.hasGPMS() || b.generalPurpose == listening {
		c.reportListening(b, listeningReport{listening: false, generalPurpose: true})
	}
	b.suspending = false
	c.reportJoin(b, false)
}

func (c *Client) reportCancellation(b *bearer, cancellation *announcement) {
	// The last two lists of conditions in 14B.3.3.1 are for this acknowledgement.
	mustAcknowledge := b.form == usage.MBS && b.isListening() && !b.silentEnd && !cancellation.silentEnd
	inAnyCall := slices.ContainsFunc(c.bearers, func(other *bearer) bool { return len(other.calls) > 0 })
	listenedToGPMS := b.generalPurpose == listening
	for _, g := range c.groups {
		call := b.calls[g]
		if call != nil && call.status != notListening { // Not listening, condition 1.
			c.reportListening(b, listeningReport{listening: false, generalPurpose: listenedToGPMS, group: g})
		}
	}
	if !inAnyCall && listenedToGPMS { // Not listening, condition 2.
		c.reportListening(b, listeningReport{listening: false, generalPurpose: true})
	}

	c.reportJoin(b, false)
	if mustAcknowledge {
		deleting := usage.Suspension{Suspending: true, TMGIs: []tmgimap.TMGI{b.tmgi}}
		c.report(b, "deleting", usage.Info{Suspensions: []usage.Suspension{deleting}})
	}
}

// listeningReport is about the general purpose subchannel, or a group's call, or both.
type listeningReport struct {
	listening      bool
	generalPurpose bool
	group          *group
}

// reportListening sends the report of 14.3.3.2.
func (c *Client) reportListening(b *bearer, r listeningReport) {
	status := notListening
	if r.listening {
		status = listening
		c.reportJoin(b, true)
	}
	if r.generalPurpose {
		b.generalPurpose = status
	}
	var sessions []string
	if r.group != nil {
		sessions = []string{cmp.Or(r.group.callSession, r.group.Session)}
		b.calls[r.group].status = status
	}

	subject := fmt.Sprint(status, " ", r.generalPurpose, sessions)
	c.report(b, subject, usage.Info{Listening: []usage.Listening{{
		Listening:      r.listening,
		TMGIs:          []tmgimap.TMGI{b.tmgi},
		Sessions:       sessions,
		GeneralPurpose: r.generalPurpose,
		Unicast:        true,
	}}})
}

func (c *Client) reportJoin(b *bearer, joined bool) {
	if b.reportJoin && b.joined != joined {
		b.joined = joined
		c.report(b, fmt.Sprint("joined ", joined), usage.Info{Joins: []usage.Join{{Joined: joined, TMGI: b.tmgi}}})
	}
}

// reportSuspension follows the radio's notice of a suspension, or of its withdrawal. The schema allows
// one suspended TMGI in a body, so each gets a message.
func (c *Client) reportSuspension(suspending bool, tmgis, others []tmgimap.TMGI) {
	for _, tmgi := range tmgis {
		b := c.stored(tmgi)
		mustReport := b != nil && b.isListening() && b.reportSuspension && !b.silentEnd
		if !mustReport || b.suspending == suspending {
			continue
		}

		b.suspending = suspending
		suspension := usage.Suspension{Suspending: suspending, TMGIs: []tmgimap.TMGI{b.tmgi}}
		if suspending {
			suspension.Others = others
		}
		c.report(b, fmt.Sprint("suspending ", suspending), usage.Info{Suspensions: []usage.Suspension{suspension}})
	}
}

func (c *Client) report(b *bearer, subject string, info usage.Info) {
	info.Form = b.form
	c.post(b.tmgi.String()+" "+subject, b.identity, body.Body{Usage: []usage.Info{info}})
}
