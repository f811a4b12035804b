package coordination

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxRemoteUsers = 100_000
	// maxQueued bounds the octets of the reports that wait for one requester, and
	// maxBatch those of one answer.
	maxQueued = 16 << 20
	maxBatch  = 1 << 20
)

// remoteUsers holds the requester's users to whom we have announced, and their reports that the
// requester has not acknowledged.
type remoteUsers struct {
	// users are by [uri.Key] of their MCPTT IDs.
	users        map[string]*remoteUser
	reports      []report
	queuedOctets int
}

type remoteUser struct {
	// public is the SIP public user identity.
	public    string
	listening bool
}

type report struct {
	sipMessage
	revision uint64
}

func (u *remoteUsers) acknowledge(revision uint64) {
	for len(u.reports) > 0 && u.reports[0].revision <= revision {
		u.queuedOctets -= len(u.reports[0].Body)
		u.reports = u.reports[1:]
	}
}

// unread returns a batch of reports, and the revision that the reader has then reached.
func (u *remoteUsers) unread(latest uint64) (batch []sipMessage, reached uint64) {
	batch = []sipMessage{}
	var size int
	for _, r := range u.reports {
		if size > maxBatch {
			return batch, r.revision - 1
		}
		batch = append(batch, r.sipMessage)
		size += len(r.Body)
	}
	return batch, latest
}

// announce sends a requester's announcement under our identity. Its key stays as the
// requester wrapped and signed it, so we never learn it.
func (c *Controller) announce(ctx context.Context, r peerRequest, m sipMessage) (sipResponse, error) {
	next, hopErr := sipnode.ParseHop(m.Next)
	_, publicErr := uri.Parse(m.Public)
	content, bodyErr := body.Parse(m.ContentType, m.Body, c.options.Home)
	if err := errors.Join(hopErr, publicErr, bodyErr); err != nil {
		return sipResponse{}, refuse(causeInvalid, err.Error())
	}

	host, _ := netip.ParseAddr(next.Host) // A name gives no address, which is in no prefix.
	if !slices.ContainsFunc(r.peer.AnnounceTo, func(p netip.Prefix) bool { return p.Contains(host) }) {
		return sipResponse{}, refuse(causeForbidden, "the next hop is not an address in this peer's announce_to")
	}
	refused := c.addRemoteUser(r, m.Public, content)
	if refused != nil {
		return sipResponse{}, refused
	}

	out := sipnode.Outgoing{Next: next, From: c.options.Identity, To: m.Public, Assert: true, Body: content}
	err := c.options.Send(ctx, out)
	if refusal, ok := errors.AsType[*sipnode.Refusal](err); ok {
		return sipResponse{Status: refusal.Status, Warning: refusal.Warning}, nil
	}
	if err != nil {
		return sipResponse{}, refuse(causeUnavailable, err.Error())
	}
	return sipResponse{Status: 200}, nil
}

// addRemoteUser checks an announcement, and records its user so that their reports are recognized.
func (c *Controller) addRemoteUser(r peerRequest, public string, content *body.Body) *problem {
	c.lockForPeer(r.peer)
	defer c.mu.Unlock()
	l, absent := c.find(r)
	if l == nil {
		return absent
	}
	if !announcesOnly(content, c.shares[l.Bearer].TMGI) {
		return refuse(causeForbidden, "the body must name a user, and announce the reservation's TMGI and nothing else")
	}

	id := uri.Key(content.User)
	switch {
	case l.users[id] != nil:
		l.users[id].public = public
	case len(l.users) >= maxRemoteUsers:
		return refuse(causeFull, fmt.Sprintf("we announce to %d users for a reservation", maxRemoteUsers))
	default:
		l.users[id] = &remoteUser{public: public}
	}
	return nil
}

// announcesOnly reports whether a body names a user, announces the TMGI, and holds nothing else.
func announcesOnly(content *body.Body, tmgi tmgimap.TMGI) bool {
	hasOtherParts := content.Location != nil || content.MIKEY != nil
	if content.User == "" || hasOtherParts || len(content.Usage) != 1 {
		return false
	}
	info := content.Usage[0]
	if len(info.Announcements) != 1 || info.KeyDownload != nil || reportedTMGIs(content) != nil {
		return false
	}

	a := info.Announcements[0]
	bearerFits := a.Bearer == nil || a.Bearer.TMGI == tmgi
	sessionFits := a.Session == nil || a.Session.TMGI == tmgi
	return bearerFits && sessionFits
}

// reportedTMGIs returns the TMGIs that a body reports on.
func reportedTMGIs(content *body.Body) (tmgis []tmgimap.TMGI) {
	for _, info := range content.Usage {
		for _, l := range info.Listening {
			tmgis = append(tmgis, l.TMGIs...)
		}
		for _, s := range info.Suspensions {
			tmgis = append(tmgis, s.TMGIs...)
		}
		for _, j := range info.Joins {
			tmgis = append(tmgis, j.TMGI)
		}
	}
	return tmgis
}

// Report takes a request if it is a report of a user to whom we announced for a
// requester. It notes who listens, and passes the report on.
func (c *Controller) Report(in sipnode.Incoming) (taken bool, refusal *sipnode.Refusal) {
	if in.Body == nil {
		return false, nil
	}
	tmgis := reportedTMGIs(in.Body)
	id := uri.Key(in.Body.User)
	c.reportLock.Lock()
	defer c.reportLock.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()

	for _, l := range c.leases {
		user := l.users[id]
		tmgi := c.shares[l.Bearer].TMGI
		if user == nil || !slices.Contains(tmgis, tmgi) || !user.isAmong(in.Identities) {
			continue
		}
		refusal := l.queueReports(user, splitReport(in.Body, tmgi))
		if refusal != nil {
			return true, refusal
		}
		user.updateListening(in.Body, tmgi)
		taken = true
	}
	return taken, nil
}

func (u *remoteUser) isAmong(identities []string) bool {
	return slices.ContainsFunc(identities, func(id string) bool { return uri.Key(id) == uri.Key(u.public) })
}

func (u *remoteUser) updateListening(content *body.Body, tmgi tmgimap.TMGI) {
	for _, info := range content.Usage {
		for _, status := range info.Listening {
			if status.GeneralPurpose && slices.Contains(status.TMGIs, tmgi) {
				u.listening = status.Listening
			}
		}
	}
}

// queueReports keeps all the reports for the requester's next renewal, or none.
func (l *lease) queueReports(user *remoteUser, contents []*body.Body) *sipnode.Refusal {
	var messages []sipMessage
	octets := l.queuedOctets
	for _, content := range contents {
		contentType, data, err := content.Marshal()
		if err != nil {
			return &sipnode.Refusal{Status: sipnode.BadRequest, Warning: err.Error()}
		}
		octets += len(data)
		if octets > maxQueued {
			return &sipnode.Refusal{Status: sipnode.Unavailable, Warning: "too many reports wait for the user's server"}
		}
		messages = append(messages, sipMessage{Public: user.public, ContentType: contentType, Body: data})
	}

	for _, message := range messages {
		l.notifyChange()
		l.reports = append(l.reports, report{sipMessage: message, revision: l.revision})
	}
	l.queuedOctets = octets
	return nil
}
