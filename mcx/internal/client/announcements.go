package client

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/fec"
	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxBearers is how many announcements are stored. A further one takes the oldest's place,
// since a server that has crashed never cancels its own.
const maxBearers = 128

// announcement is what is stored of one. It is a cancellation if it has no areas.
type announcement struct {
	tmgi tmgimap.TMGI
	// local is the TMGI that the bearer has in the serving network.
	local tmgimap.TMGI
	// form is that of the reports about it, which go to identity.
	form     usage.Form
	identity string
	areas    []string
	sdp      *subchannel.Description
	// line is the number of the general purpose subchannel, and gpms that line. A bearer
	// that only carries calls has neither.
	line uint8
	gpms subchannel.Line
	rohc *usage.ROHC
	protection

	reportSuspension, reportJoin, acknowledgeEnd bool
}

// bearer is a stored announcement, and what has come of it.
type bearer struct {
	announcement
	// flows holds the way to leave each subchannel that is joined.
	flows   map[netip.AddrPort]func()
	decoder *fec.Decoder
	calls   map[*group]*call
	// audible is what [Client.audible] said last.
	audible bool
	reported
}

func hexAreas(sais []uint16) (areas []string) {
	for _, sai := range sais {
		areas = append(areas, fmt.Sprintf("%04X", sai))
	}
	return areas
}

// flatten gives an announcement for each TMGI of an element.
func (c *Client) flatten(a usage.Announcement) (list []announcement) {
	b := a.Bearer
	if b != nil {
		local := b.TMGI
		i := slices.IndexFunc(b.Alternatives, func(t tmgimap.TMGI) bool { return t.PLMN() == c.o.PLMN })
		if i >= 0 && local.PLMN() != c.o.PLMN {
			local = b.Alternatives[i]
		}
		list = append(list, announcement{tmgi: b.TMGI, local: local, areas: hexAreas(b.SAIs), line: b.GPMS, rohc: b.ROHC, reportSuspension: *cmp.Or(b.ReportSuspension, new(true))})
	}
	s := a.Session
	if s != nil {
		if list == nil || list[0].tmgi != s.TMGI {
			list = append(list, announcement{tmgi: s.TMGI, local: s.TMGI, reportSuspension: true})
		}
		both := &list[len(list)-1]
		both.form, both.areas, both.line = usage.MBS, append(both.areas, s.Areas...), cmp.Or(s.GPMS, both.line)
		both.reportJoin = s.Multicast && s.ReportJoin
		both.acknowledgeEnd = s.AcknowledgeEnd
	}
	return list
}

// Handle takes a MESSAGE (TS 24.379 14.3.2 and 13.3). If it refuses one, nothing has changed.
func (c *Client) Handle(in sipnode.Incoming) *sipnode.Refusal {
	switch {
	case in.Body == nil:
		return &sipnode.Refusal{Status: sipnode.Forbidden, Why: "this is no registrar"}
	case !in.MCPTT || in.Identities == nil:
		return &sipnode.Refusal{Status: sipnode.Forbidden, Why: "want a P-Asserted-Identity, and MCPTT as the P-Asserted-Service"}
	case in.Body.User != "" && uri.Key(in.Body.User) != uri.Key(c.o.ID):
		return &sipnode.Refusal{Status: sipnode.NotFound, Why: "the MCPTT ID is not this user's"}
	}
	keys := c.o.Keys.unwrap(in.Body)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return &sipnode.Refusal{Status: sipnode.Unavailable, Why: "the client is stopping"}
	}
	list, err := c.read(in.Body, in.Identities[0])
	if err == nil {
		refusal := c.checkKeys(in.Body, list, keys)
		if refusal != nil {
			return refusal
		}
		err = c.locate(in.Body.Location, in.Identities[0])
	}
	if err != nil {
		return &sipnode.Refusal{Status: sipnode.BadRequest, Why: err.Error()}
	}
	c.storeMuSiK(in.Body, keys.download)
	for _, a := range list {
		if a.areas == nil {
			c.cancel(a)
		} else {
			c.store(a)
		}
	}
	return nil
}

func (c *Client) read(content *body.Body, identity string) (list []announcement, err error) {
	for _, info := range content.Usage {
		for _, a := range info.Announcements {
			list = append(list, c.flatten(a)...)
		}
	}
	if list == nil && content.Location == nil && content.MIKEY == nil {
		return nil, errors.New("there is no announcement")
	}
	for i := range list {
		a := &list[i]
		a.identity = identity
		a.sdp = content.SDP
		if a.areas == nil {
			continue
		}
		stored := c.stored(a.tmgi)
		if a.sdp == nil && stored != nil {
			a.sdp = stored.sdp
		}
		if a.line != 0 && a.sdp == nil {
			return nil, errors.New("there is no SDP for the general purpose subchannel")
		} else if a.line != 0 {
			a.gpms, err = a.sdp.GPMS(a.line)
		}
		f := a.fec()
		if f != nil && err == nil {
			err = fecParams(f).Validate()
		}
		if err != nil {
			return nil, err
		}
	}
	return list, nil
}

func (c *Client) locate(info *location.Info, identity string) error {
	switch {
	case info == nil:
	case info.Report != nil:
		return errors.New("a client takes no location report")
	case info.Request != nil:
		c.reportLocation(identity, c.tracker.Answer(info.Request.ID, time.Now()))
	default:
		if err := c.tracker.Configure(info.Configuration, time.Now()); err != nil {
			return err
		}
		c.locator = identity
	}
	return nil
}

func (a *announcement) fec() *subchannel.FEC {
	if a.sdp == nil {
		return nil
	}
	return a.sdp.FEC
}

func fecParams(f *subchannel.FEC) fec.Params {
	return fec.Params{SymbolSize: int(f.SymbolSize), MaxSymbols: int(f.MaxSymbols)}
}

// continues reports whether a is an update of old, and not another bearer with its TMGI.
func (a *announcement) continues(old *announcement) bool {
	return a.local == old.local && a.form == old.form && a.gpms.Address == old.gpms.Address && reflect.DeepEqual(a.rohc, old.rohc) &&
		reflect.DeepEqual(a.fec(), old.fec()) && (a.sdp == nil || old.sdp == nil || a.sdp.ID == old.sdp.ID)
}

func (c *Client) stored(tmgi tmgimap.TMGI) *bearer {
	i := slices.IndexFunc(c.bearers, func(b *bearer) bool { return b.tmgi == tmgi || b.local == tmgi })
	if i >= 0 {
		return c.bearers[i]
	}
	return nil
}

func (c *Client) store(a announcement) {
	b := c.stored(a.tmgi)
	if b != nil && !a.continues(&b.announcement) {
		c.drop(b)
		b = nil
	}
	if b == nil {
		if len(c.bearers) == maxBearers {
			c.reportLoss(c.bearers[0])
			c.drop(c.bearers[0])
		}
		b = &bearer{flows: map[netip.AddrPort]func(){}, calls: map[*group]*call{}}
		c.bearers = append(c.bearers, b)
	}
	b.announcement = a
	c.o.Log.Info("bearer announced", "tmgi", b.tmgi, "areas", b.areas)
	c.review(b, true)
}

func (c *Client) cancel(a announcement) {
	b := c.stored(a.tmgi)
	if b != nil {
		c.o.Log.Info("bearer cancelled", "tmgi", b.tmgi)
		c.reportCancellation(b, a.acknowledgeEnd)
		c.discard(b)
	}
}

// drop discards a bearer that the server may still be using.
func (c *Client) drop(b *bearer) {
	for g := range b.calls {
		c.unmap(b, g)
	}
	c.discard(b)
}

func (c *Client) discard(b *bearer) {
	c.bearers = slices.DeleteFunc(c.bearers, func(other *bearer) bool { return other == b })
	b.areas = nil
	clear(b.calls)
	c.tune(b)
}
