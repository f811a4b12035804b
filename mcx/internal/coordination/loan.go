package coordination

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	retryEvery = 250 * time.Millisecond
	// announcePatience is above the time that SIP gives a client.
	announcePatience = 40 * time.Second
)

// Loan is a borrowed bearer as its user sees it.
type Loan struct {
	// Name is unique among loans, and Need is the name of what it covers.
	Name, Need string
	Radio
	// To takes the MB2-U datagrams for the general purpose subchannel and for Ports of the same address.
	To, GPMS netip.AddrPort
	Ports    []uint16
	// Calls is how many the reservation has room for now.
	Calls    int
	Doubtful bool
	// Announce, if it is set, sends an announcement through the controller.
	Announce func(context.Context, sipnode.Outgoing) error
}

// loan is a reservation that lasts as long as its bearer is announced. It has bandwidth
// only for the calls that run.
type loan struct {
	planner   *planner
	from      Remote
	name, url string
	wake      chan struct{}

	// These belong to keep.
	request distribution
	seen    mark
	held    reservation
	gpms    netip.AddrPort
	// shown is what the host has been told.
	shown Loan

	// keep changes these under the requester's lock.
	sais      []uint16
	bandwidth uint64
	full      bool
	// grown are areas that the planner has added, under the same lock.
	grown []uint16
}

func (p *planner) borrow(ctx context.Context, o offer, sais []uint16) (*loan, error) {
	sdp, err := (&subchannel.Description{Origin: p.o.Source, Lines: []subchannel.Line{p.o.Voice}}).Marshal()
	if err != nil {
		return nil, err
	}
	id := rand.Text()
	l := &loan{
		planner: p, from: o.from, name: p.Name + "@" + o.from.Name + "/" + id[:6], url: o.from.URL + "/v1/reservations/" + id, wake: make(chan struct{}, 1),
		request: distribution{TMGI: o.TMGI, SDP: string(sdp), QCI: p.QCI, Calls: p.Calls, MediaFrom: p.o.MediaFrom},
	}
	if !l.claim(o.TMGI) {
		return nil, refuse(causeFull, "it is borrowed for other groups already")
	}
	granted, err := call[reservation](ctx, p.transport, patience, http.MethodPut, l.url, l.request)
	if err == nil {
		err = l.take(granted, sais)
	}
	if err != nil {
		l.giveBack(ctx, err)
		return nil, err
	}
	p.o.Log.Info("bearer borrowed", "bearer", p.Name, "controller", o.from.Name, "tmgi", o.TMGI, "sais", sais)
	return l, nil
}

// claim files the loan under a TMGI, unless another has it.
func (l *loan) claim(tmgi tmgimap.TMGI) bool {
	p := l.planner
	p.mu.Lock()
	defer p.mu.Unlock()
	other := p.loans[tmgi]
	if other != nil {
		return other == l
	}
	delete(p.loans, l.request.TMGI)
	p.loans[tmgi], l.request.TMGI = l, tmgi
	return true
}

// take checks what a controller says of the reservation, and passes it to the host.
func (l *loan) take(granted reservation, sais []uint16) error {
	d, err := subchannel.ParseDescription([]byte(granted.SDP))
	var gpms subchannel.Line
	if err == nil {
		gpms, err = d.GPMS(2)
	}
	p := l.planner
	p.mu.Lock()
	sais = slices.Concat(sais, l.grown)
	taken := len(l.grown)
	p.mu.Unlock()
	sais = within(granted.SAIs, sais)
	switch {
	case err != nil:
		return refuse(causeInvalid, err.Error())
	case gpms.Address.Addr().Is4() != p.o.Source.Is4():
		return refuse(causeInvalid, "the bearer carries another IP version than ours")
	case !granted.TMGI.IsValid() || !granted.MediaTo.IsValid() || len(granted.Ports) != p.Calls || slices.Contains(granted.Ports, 0) || granted.LeaseMS <= 0:
		return refuse(causeInvalid, "the answer lacks a tmgi, media_to, ports or lease_ms")
	case len(sais) == 0 || !l.claim(granted.TMGI):
		return refuse(causeBearerEnded, "the bearer no longer serves these areas")
	}
	l.held = granted
	l.gpms = gpms.Address
	p.mu.Lock()
	l.sais = sais
	l.grown = l.grown[taken:]
	l.bandwidth = granted.Bandwidth
	p.mu.Unlock()
	l.show(l.calls(), granted.Doubtful)
	return nil
}

func (l *loan) calls() int {
	return int(min(l.held.Bandwidth/l.planner.o.CallBandwidth, uint64(l.planner.Calls)))
}

func (l *loan) show(calls int, doubtful bool) {
	shown := Loan{l.name, l.planner.Name, l.held.Radio, l.held.MediaTo, l.gpms, l.held.Ports, calls, doubtful, nil}
	shown.SAIs = l.sais
	if reflect.DeepEqual(shown, l.shown) {
		return
	}
	l.shown = shown
	if l.from.Announces {
		shown.Announce = l.announce
	}
	l.planner.o.Host.SetLoan(shown)
}

// keep renews the reservation and fits it to the calls, until it or ctx ends.
func (l *loan) keep(ctx context.Context) {
	p := l.planner
	heard := time.Now()
	var err error
	for ctx.Err() == nil {
		if err = l.fit(ctx); err == nil {
			err = l.renew(ctx)
		}
		if err == nil {
			heard = time.Now()
			continue
		}
		if causeOf(err) != causeUnavailable || time.Since(heard).Milliseconds() > l.held.LeaseMS {
			break
		}
		l.show(l.calls(), true)
		select {
		case <-time.After(retryEvery):
		case <-ctx.Done():
		}
	}
	if ctx.Err() != nil {
		err = errors.New("it is no longer needed")
	}
	p.o.Log.Info("borrowed bearer ended", "bearer", p.Name, "controller", l.from.Name, "tmgi", l.held.TMGI, "why", err)
	p.o.Host.EndLoan(l.name)
	l.giveBack(ctx, err)
	// A fault that comes back with each loan is not tried more often than the planner asks.
	if causeOf(err) != causeInvalid {
		signal(p.wake)
	}
}

// giveBack ends the reservation, unless the controller has said that there is none.
// If that fails it lapses.
func (l *loan) giveBack(ctx context.Context, why error) {
	p := l.planner
	c := causeOf(why)
	if c == causeUnavailable || c == causeInvalid || l.sais != nil {
		_, _ = call[struct{}](context.WithoutCancel(ctx), p.transport, time.Second, http.MethodDelete, l.url, struct{}{})
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.loans, l.request.TMGI)
}

// fit is steps 5 and 11 of TS 23.280 10.7.3.9.2. It adds one call at a time, so that
// as many fit as can.
func (l *loan) fit(ctx context.Context) error {
	p := l.planner
	demand := func() int { return min(p.o.Host.Demand(l.name), p.Calls) }
	for {
		var granted reservation
		var err error
		wanted := demand()
		switch {
		case wanted > l.calls():
			l.request.Bandwidth = uint64(l.calls()+1) * p.o.CallBandwidth
			granted, err = call[reservation](ctx, p.transport, patience, http.MethodPut, l.url, l.request)
		case wanted < l.calls():
			// Once the host has been told, no call can start in the room that is given back.
			l.show(wanted, l.held.Doubtful)
			if demand() > wanted {
				l.show(l.calls(), l.held.Doubtful)
				continue
			}
			remaining := uint64(wanted) * p.o.CallBandwidth
			given := release{l.held.TMGI, l.held.Bandwidth - remaining, remaining}
			l.held.Bandwidth = remaining // It may take effect though its answer is lost.
			granted, err = call[reservation](ctx, p.transport, patience, http.MethodPost, l.url+"/release", given)
		default:
			l.setFull(false)
			return nil
		}
		// After a conflict the renewal says what we hold.
		c := causeOf(err)
		if c == causeFull || c == causeConflict {
			l.setFull(c == causeFull)
			return nil
		} else if err != nil {
			return err
		}
		before := l.held.Bandwidth
		if err := l.take(granted, l.sais); err != nil || granted.Bandwidth <= before {
			return err
		}
	}
}

func (l *loan) setFull(full bool) {
	l.planner.mu.Lock()
	defer l.planner.mu.Unlock()
	if l.full != full {
		l.full = full
		signal(l.planner.wake)
	}
}

// renew waits for the controller's news, or until a call wants room.
func (l *loan) renew(ctx context.Context) error {
	p := l.planner
	waiting, interrupt := context.WithCancel(ctx)
	woken := make(chan bool)
	go func() {
		select {
		case <-l.wake:
			interrupt()
			woken <- true
		case <-waiting.Done():
			woken <- false
		}
	}()
	news, err := call[renewed](waiting, p.transport, patience, http.MethodPost, l.url+"/renewal", l.seen)
	interrupt()
	if <-woken && errors.Is(err, context.Canceled) {
		return nil
	} else if err != nil {
		return err
	}
	if l.from.Announces && l.seen.Epoch != "" && l.seen.Epoch != news.Epoch {
		p.o.Host.EndLoan(l.name) // It has forgotten our users, so they are told again.
		l.shown = Loan{}
	}
	if err := l.take(news.Reservation, l.sais); err != nil {
		return err
	}
	l.seen = news.mark
	for _, m := range news.Reports {
		content, err := body.Parse(m.ContentType, m.Body, p.o.Home)
		if err == nil && l.from.Announces && slices.Contains(reported(content), l.held.TMGI) {
			p.o.Host.Report(sipnode.Incoming{Identities: []string{m.Public}, MCPTT: true, Body: content})
		} else {
			p.o.Log.Warn("a controller has passed on what is no report about its bearer", "controller", l.from.Name, "why", err)
		}
	}
	return nil
}

func (l *loan) announce(ctx context.Context, out sipnode.Outgoing) error {
	contentType, data, err := out.Body.Marshal()
	if err != nil {
		return err
	}
	m := message{out.To, out.Next.String(), contentType, data}
	final, err := call[answer](ctx, l.planner.transport, announcePatience, http.MethodPost, l.url+"/announcements", m)
	if err != nil {
		return fmt.Errorf("through %s: %w", l.from.Name, err)
	} else if final.Status >= 300 {
		return &sipnode.Refusal{Status: final.Status, Why: final.Warning}
	}
	return nil
}
