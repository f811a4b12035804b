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
	maxGuests = 100_000
	// maxQueued bounds the octets of the reports that wait for one requester, and
	// maxBatch those of one answer.
	maxQueued = 16 << 20
	maxBatch  = 1 << 20
)

// audience is the requester's users to whom we have announced, by [uri.Key] of their
// MCPTT IDs, and their reports that it has not acknowledged.
type audience struct {
	guests  map[string]*guest
	reports []report
	queued  int
}

type guest struct {
	public    string
	listening bool
}

type report struct {
	message
	revision uint64
}

func (a *audience) acknowledge(revision uint64) {
	for len(a.reports) > 0 && a.reports[0].revision <= revision {
		a.reports, a.queued = a.reports[1:], a.queued-len(a.reports[0].Body)
	}
}

// unread returns a batch of reports, and the revision that the reader has then reached.
func (a *audience) unread(latest uint64) (batch []message, reached uint64) {
	batch = []message{}
	size := 0
	for _, r := range a.reports {
		if size > maxBatch {
			return batch, r.revision - 1
		}
		batch = append(batch, r.message)
		size = size + len(r.Body)
	}
	return batch, latest
}

// announce sends a requester's announcement under our identity. Its key stays as the
// requester wrapped and signed it, so we never learn it.
func (c *Controller) announce(ctx context.Context, r request, m message) (answer, error) {
	next, hopErr := sipnode.ParseHop(m.Next)
	_, publicErr := uri.Parse(m.Public)
	content, bodyErr := body.Parse(m.ContentType, m.Body, c.o.Home)
	if err := errors.Join(hopErr, publicErr, bodyErr); err != nil {
		return answer{}, refuse(causeInvalid, err.Error())
	}
	host, _ := netip.ParseAddr(next.Host) // A name gives no address, which is in no prefix.
	if !slices.ContainsFunc(r.peer.AnnounceTo, func(p netip.Prefix) bool { return p.Contains(host) }) {
		return answer{}, refuse(causeForbidden, "the next hop is not an address in this peer's announce_to")
	}
	p := c.invite(r, m.Public, content)
	if p != nil {
		return answer{}, p
	}
	err := c.o.Send(ctx, sipnode.Outgoing{Next: next, From: c.o.Identity, To: m.Public, Assert: true, Body: content})
	if refusal, refused := errors.AsType[*sipnode.Refusal](err); refused {
		return answer{refusal.Status, refusal.Why}, nil
	} else if err != nil {
		return answer{}, refuse(causeUnavailable, err.Error())
	}
	return answer{Status: 200}, nil
}

func (c *Controller) invite(r request, public string, content *body.Body) *problem {
	c.lockFor(r.peer)
	defer c.mu.Unlock()
	l, absent := c.find(r)
	if l == nil {
		return absent
	}
	if !announces(content, c.shares[l.Bearer].TMGI) {
		return refuse(causeForbidden, "the body must name a user, and announce the reservation's TMGI and nothing else")
	}
	user := uri.Key(content.User)
	switch {
	case l.guests[user] != nil:
		l.guests[user].public = public
	case len(l.guests) >= maxGuests:
		return refuse(causeFull, fmt.Sprintf("we announce to %d users for a reservation", maxGuests))
	default:
		l.guests[user] = &guest{public: public}
	}
	return nil
}

func announces(content *body.Body, tmgi tmgimap.TMGI) bool {
	if content.User == "" || content.Location != nil || content.MIKEY != nil || len(content.Usage) != 1 {
		return false
	}
	info := content.Usage[0]
	if len(info.Announcements) != 1 || info.KeyDownload != nil || reported(content) != nil {
		return false
	}
	a := info.Announcements[0]
	return (a.Bearer == nil || a.Bearer.TMGI == tmgi) && (a.Session == nil || a.Session.TMGI == tmgi)
}

// reported returns the TMGIs that a body reports on.
func reported(content *body.Body) (tmgis []tmgimap.TMGI) {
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
	tmgis := reported(in.Body)
	user := uri.Key(in.Body.User)
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.leases {
		g := l.guests[user]
		tmgi := c.shares[l.Bearer].TMGI
		if g == nil || !slices.Contains(tmgis, tmgi) || !slices.ContainsFunc(in.Identities, func(id string) bool { return uri.Key(id) == uri.Key(g.public) }) {
			continue
		}
		contentType, data, err := in.Body.Marshal()
		if err != nil {
			return true, &sipnode.Refusal{Status: sipnode.BadRequest, Why: err.Error()}
		} else if l.queued+len(data) > maxQueued {
			return true, &sipnode.Refusal{Status: sipnode.Unavailable, Why: "too many reports wait for the user's server"}
		}
		for _, info := range in.Body.Usage {
			for _, status := range info.Listening {
				if status.GeneralPurpose && slices.Contains(status.TMGIs, tmgi) {
					g.listening = status.Listening
				}
			}
		}
		l.touch()
		l.reports = append(l.reports, report{message{Public: g.public, ContentType: contentType, Body: data}, l.revision})
		l.queued = l.queued + len(data)
		taken = true
	}
	return taken, nil
}
