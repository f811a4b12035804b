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

// announcement is what the client keeps of an announced TMGI. Without areas it is a cancellation.
type announcement struct {
	tmgi tmgimap.TMGI
	// local is the TMGI that the bearer has in the serving network.
	local tmgimap.TMGI
	// form is that of the reports about it, which go to identity.
	form     usage.Form
	identity string
	areas    []string
	sdp      *subchannel.Description
	// gpmsNumber is the number of the general purpose subchannel's media line, and gpms that line. A bearer
	// that only carries calls has neither.
	gpmsNumber uint8
	gpms       subchannel.Line
	rohc       *usage.ROHC
	protection

	// onLTE means that it names an LTE bearer. One in the form MBS names a 5G session, and may name both.
	onLTE                                   bool
	reportSuspension, reportJoin, silentEnd bool
}

func (a *announcement) isCancellation() bool { return a.areas == nil }

func (a *announcement) hasGPMS() bool { return a.gpmsNumber != 0 }

// bearer is a stored announcement, and what has come of it.
type bearer struct {
	announcement
	// flows has, for each subchannel that is joined, the function that leaves it.
	flows   map[netip.AddrPort]func()
	decoder *fec.Decoder
	calls   map[*group]*call
	// audible is the last result of [Client.isAudible].
	audible bool
	reportedStatus
}

func hexAreas(sais []uint16) (areas []string) {
	for _, sai := range sais {
		areas = append(areas, fmt.Sprintf("%04X", sai))
	}
	return areas
}

// splitByTMGI returns an announcement for each TMGI of an element. An LTE bearer and a 5G session
// with the same TMGI give one.
func (c *Client) splitByTMGI(element usage.Announcement) []announcement {
	var list []announcement
	if element.Bearer != nil {
		list = append(list, c.fromLTE(element.Bearer))
	}
	session := element.Session
	if session == nil {
		return list
	}

	if list == nil || list[0].tmgi != session.TMGI {
		list = append(list, announcement{tmgi: session.TMGI, local: session.TMGI, reportSuspension: true})
	}
	a := &list[len(list)-1]
	a.form = usage.MBS
	a.areas = append(a.areas, session.Areas...)
	a.gpmsNumber = cmp.Or(session.GPMS, a.gpmsNumber)
	a.reportJoin = session.Multicast && session.ReportJoin
	a.silentEnd = session.SilentEnd
	return list
}

func (c *Client) fromLTE(b *usage.Bearer) announcement {
	isLocal := func(tmgi tmgimap.TMGI) bool { return tmgi.PLMN() == c.options.PLMN }
	local := b.TMGI
	i := slices.IndexFunc(b.Alternatives, isLocal)
	if i >= 0 && !isLocal(b.TMGI) {
		local = b.Alternatives[i]
	}
	return announcement{
		tmgi:             b.TMGI,
		local:            local,
		areas:            hexAreas(b.SAIs),
		gpmsNumber:       b.GPMS,
		rohc:             b.ROHC,
		onLTE:            true,
		reportSuspension: b.ReportSuspension == nil || *b.ReportSuspension,
	}
}

// Handle takes a MESSAGE (TS 24.379 14.3.2 and 13.3). If it refuses one, nothing has changed.
func (c *Client) Handle(in sipnode.Incoming) *sipnode.Refusal {
	refusal := c.checkAddressing(in)
	if refusal != nil {
		return refusal
	}
	sender := cmp.Or(in.Identities...)
	keys := c.options.Keys.unwrap(in.Body)

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return &sipnode.Refusal{Status: sipnode.Unavailable, Warning: "the client is stopping"}
	}
	list, err := c.readAnnouncements(in.Body, sender)
	if err != nil {
		return badRequest(err)
	}
	refusal = c.checkKeys(in.Body, list, keys)
	if refusal != nil {
		return refusal
	}
	if err := c.handleLocation(in.Body.Location, sender); err != nil {
		return badRequest(err)
	}

	if in.Body.Ignored != nil {
		c.options.Log.Warn("a part of a message is ignored", "why", in.Body.Ignored)
	}
	c.storeMuSiK(in.Body, keys.download)
	for _, a := range list {
		if a.isCancellation() {
			c.cancel(a)
		} else {
			c.store(a)
		}
	}
	return nil
}

func badRequest(err error) *sipnode.Refusal {
	return &sipnode.Refusal{Status: sipnode.BadRequest, Warning: err.Error()}
}

// checkAddressing refuses a request that is not an MCPTT message for this user.
func (c *Client) checkAddressing(in sipnode.Incoming) *sipnode.Refusal {
	switch {
	case in.Body == nil:
		return &sipnode.Refusal{Status: sipnode.Forbidden, Warning: "this is no registrar"}
	case !in.MCPTT || in.Identities == nil && !isLocationRequest(in.Body):
		const warning = "want a P-Asserted-Identity, and MCPTT as the P-Asserted-Service"
		return &sipnode.Refusal{Status: sipnode.Forbidden, Warning: warning}
	case in.Body.User != "" && uri.Key(in.Body.User) != uri.Key(c.options.ID):
		return &sipnode.Refusal{Status: sipnode.NotFound, Warning: "the MCPTT ID is not this user's"}
	}
	return nil
}

// isLocationRequest is true of the one message that needs no asserted identity (TS 24.379 13.2.3).
func isLocationRequest(content *body.Body) bool {
	return content.Usage == nil && content.MIKEY == nil && content.Location != nil && content.Location.Request != nil
}

func (c *Client) readAnnouncements(content *body.Body, identity string) ([]announcement, error) {
	var list []announcement
	for _, info := range content.Usage {
		for _, element := range info.Announcements {
			list = append(list, c.splitByTMGI(element)...)
		}
	}
	if list == nil && content.Location == nil && content.MIKEY == nil {
		return nil, errors.New("there is no announcement")
	}

	for i := range list {
		list[i].identity = identity
		list[i].sdp = content.SDP
		if err := c.resolveSDP(&list[i]); err != nil {
			return nil, err
		}
	}
	return list, nil
}

// resolveSDP finds an announcement's general purpose subchannel, and checks its FEC. An update
// without an SDP keeps the stored one.
func (c *Client) resolveSDP(a *announcement) (err error) {
	if a.isCancellation() {
		return nil
	}
	stored := c.stored(a.tmgi)
	if a.sdp == nil && stored != nil {
		a.sdp = stored.sdp
	}

	if a.hasGPMS() {
		if a.sdp == nil {
			return errors.New("there is no SDP for the general purpose subchannel")
		}
		a.gpms, err = a.sdp.GPMS(a.gpmsNumber)
		if err != nil {
			return err
		}
	}
	if a.fec() != nil {
		return fecParams(a.fec()).Validate()
	}
	return nil
}

func (c *Client) handleLocation(info *location.Info, identity string) error {
	switch {
	case info == nil:
		return nil
	case info.Report != nil:
		return errors.New("a client takes no location report")
	case info.Request != nil:
		// 13.3.4.2 sends every report to the identity that gave the configuration.
		to := cmp.Or(c.locationServer, identity)
		if to == "" {
			return errors.New("a location request needs a P-Asserted-Identity, or a configuration before it")
		}
		c.reportLocation(to, c.tracker.Report(info.Request.ID, time.Now()))
		return nil
	}

	if err := c.tracker.Configure(info.Configuration, time.Now()); err != nil {
		return err
	}
	c.locationServer = identity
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

// isUpdateOf reports whether a is an update of old, and not another bearer with its TMGI.
func (a *announcement) isUpdateOf(old *announcement) bool {
	sameChannel := a.local == old.local && a.form == old.form && a.gpms.Address == old.gpms.Address
	sameProcessing := reflect.DeepEqual(a.rohc, old.rohc) && reflect.DeepEqual(a.fec(), old.fec())
	sameSDP := a.sdp == nil || old.sdp == nil || a.sdp.ID == old.sdp.ID
	return sameChannel && sameProcessing && sameSDP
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
	if b != nil && !a.isUpdateOf(&b.announcement) {
		c.unmapAndDiscard(b)
		b = nil
	}
	if b == nil {
		if len(c.bearers) == maxBearers {
			c.reportLoss(c.bearers[0])
			c.unmapAndDiscard(c.bearers[0])
		}
		b = &bearer{flows: map[netip.AddrPort]func(){}, calls: map[*group]*call{}}
		c.bearers = append(c.bearers, b)
	}
	b.announcement = a
	c.options.Log.Info("bearer announced", "tmgi", b.tmgi, "areas", b.areas)
	c.updateBearer(b, true)
}

func (c *Client) cancel(a announcement) {
	b := c.stored(a.tmgi)
	if b != nil {
		c.options.Log.Info("bearer cancelled", "tmgi", b.tmgi)
		c.reportCancellation(b, &a)
		c.discard(b)
	}
}

// unmapAndDiscard discards a bearer that the server may still be using.
func (c *Client) unmapAndDiscard(b *bearer) {
	for g := range b.calls {
		c.unmap(b, g)
	}
	c.discard(b)
}

func (c *Client) discard(b *bearer) {
	c.bearers = slices.DeleteFunc(c.bearers, func(other *bearer) bool { return other == b })
	b.areas = nil
	clear(b.calls)
	c.updateSubscriptions(b)
}
