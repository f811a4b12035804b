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

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	retryInterval = 250 * time.Millisecond
	// announceTimeout is above the time that SIP gives a client.
	announceTimeout = 40 * time.Second
)

// Loan is a borrowed bearer as its user sees it.
type Loan struct {
	// Name is unique among loans, and Need is the name of the [Need] that it covers.
	Name, Need string
	Radio
	// To takes the MB2-U datagrams for the general purpose subchannel and for Ports of the same address.
	To, GPMS netip.AddrPort
	Ports    []uint16
	// Calls is how many calls the reservation has room for now.
	Calls int
	// Unconfirmed means that the controller or its BM-SC is out of reach, so the bearer may be gone.
	Unconfirmed bool
	// Announce, if it is set, sends an announcement through the controller.
	Announce func(context.Context, sipnode.Outgoing) error
}

// loan is a reservation that lasts as long as its bearer is announced. It has bandwidth
// only for the calls that run.
type loan struct {
	planner    *planner
	controller Remote
	name, url  string
	// wake says that a call waits for room.
	wake wakeup.Signal

	// Only the goroutine of [loan.run] uses these.
	request distributionRequest
	cursor  cursor
	granted reservation
	gpms    netip.AddrPort
	// published is what the host was last given.
	published Loan

	// [loan.run] changes these under the requester's lock.
	sais      []uint16
	bandwidth uint64
	full      bool
	// addedSAIs are areas that the planner has added, under the same lock.
	addedSAIs []uint16
}

// borrow makes a reservation, with no bandwidth yet, on a bearer that was offered.
func (p *planner) borrow(ctx context.Context, o offer, sais []uint16) (*loan, error) {
	voice := subchannel.Description{Origin: p.options.Source, Lines: []subchannel.Line{p.options.Voice}}
	sdp, err := voice.Marshal()
	if err != nil {
		return nil, err
	}
	id := rand.Text()
	l := &loan{
		planner:    p,
		controller: o.controller,
		name:       p.Name + "@" + o.controller.Name + "/" + id[:6],
		url:        o.controller.URL + "/v1/reservations/" + id,
		wake:       wakeup.New(),
		request: distributionRequest{
			TMGI:      o.TMGI,
			SDP:       string(sdp),
			QCI:       p.QCI,
			Calls:     p.Calls,
			MediaFrom: p.options.MediaFrom,
		},
	}
	if !l.registerTMGI(o.TMGI) {
		return nil, refuse(causeFull, "it is borrowed for other groups already")
	}

	granted, err := l.reserve(ctx)
	if err == nil {
		err = l.applyGrant(granted, sais)
	}
	if err != nil {
		l.cancelReservation(ctx, err)
		return nil, err
	}
	p.options.Log.Info("bearer borrowed",
		"bearer", p.Name, "controller", o.controller.Name, "tmgi", o.TMGI, "sais", sais)
	return l, nil
}

func (l *loan) reserve(ctx context.Context) (reservation, error) {
	return call[reservation](ctx, l.planner.transport, requestTimeout, http.MethodPut, l.url, l.request)
}

// registerTMGI records the loan under a TMGI. It returns false if another loan has that TMGI.
func (l *loan) registerTMGI(tmgi tmgimap.TMGI) bool {
	p := l.planner
	p.mu.Lock()
	defer p.mu.Unlock()
	other := p.loans[tmgi]
	if other != nil {
		return other == l
	}
	delete(p.loans, l.request.TMGI)
	p.loans[tmgi] = l
	l.request.TMGI = tmgi
	return true
}

// validateGrant checks a controller's answer, and returns its general purpose subchannel.
func (p *planner) validateGrant(granted reservation) (netip.AddrPort, error) {
	description, err := subchannel.ParseDescription([]byte(granted.SDP))
	if err != nil {
		return netip.AddrPort{}, err
	}
	gpms, err := description.GPMS(2) // It follows our one audio line.
	if err != nil {
		return netip.AddrPort{}, err
	}
	if gpms.Address.Addr().Is4() != p.options.Source.Is4() {
		return netip.AddrPort{}, errors.New("the bearer carries another IP version than ours")
	}

	hasBearer := granted.TMGI.IsValid() && granted.MediaTo.IsValid()
	hasPorts := len(granted.Ports) == p.Calls && !slices.Contains(granted.Ports, 0)
	if !hasBearer || !hasPorts || granted.LeaseMS <= 0 {
		return netip.AddrPort{}, errors.New("the answer lacks a tmgi, media_to, ports or lease_ms")
	}
	return gpms.Address, nil
}

// applyGrant checks what a controller says of the reservation, and passes it to the host.
func (l *loan) applyGrant(granted reservation, sais []uint16) error {
	p := l.planner
	gpms, err := p.validateGrant(granted)
	if err != nil {
		return refuse(causeInvalid, err.Error())
	}

	p.mu.Lock()
	sais = slices.Concat(sais, l.addedSAIs)
	added := len(l.addedSAIs)
	p.mu.Unlock()
	sais = intersect(granted.SAIs, sais)
	if len(sais) == 0 || !l.registerTMGI(granted.TMGI) {
		return refuse(causeBearerEnded, "the bearer no longer serves these areas")
	}

	l.granted = granted
	l.gpms = gpms
	p.mu.Lock()
	l.sais = sais
	l.addedSAIs = l.addedSAIs[added:] // The planner may have added more meanwhile.
	l.bandwidth = granted.Bandwidth
	p.mu.Unlock()
	l.publish(l.calls(), granted.Unconfirmed)
	return nil
}

// calls returns how many calls the reservation has bandwidth for.
func (l *loan) calls() int {
	fitting := l.granted.Bandwidth / l.planner.options.CallBandwidth
	return int(min(fitting, uint64(l.planner.Calls)))
}

// demand returns how many calls the reservation should have bandwidth for.
func (l *loan) demand() int { return min(l.planner.options.Host.Demand(l.name), l.planner.Calls) }

// publish gives the loan to the host, unless nothing has changed.
func (l *loan) publish(calls int, unconfirmed bool) {
	next := Loan{
		Name:        l.name,
		Need:        l.planner.Name,
		Radio:       l.granted.Radio,
		To:          l.granted.MediaTo,
		GPMS:        l.gpms,
		Ports:       l.granted.Ports,
		Calls:       calls,
		Unconfirmed: unconfirmed,
	}
	next.SAIs = l.sais
	if reflect.DeepEqual(next, l.published) {
		return
	}

	l.published = next
	// This is set after the comparison, since functions are never equal.
	if l.controller.Announces {
		next.Announce = l.announce
	}
	l.planner.options.Host.SetLoan(next)
}

// run uses the reservation until it or ctx ends, and then gives it back.
func (l *loan) run(ctx context.Context) {
	p := l.planner
	err := l.maintain(ctx)
	if ctx.Err() != nil {
		err = errors.New("it is no longer needed")
	}

	p.options.Log.Info("borrowed bearer ended",
		"bearer", p.Name, "controller", l.controller.Name, "tmgi", l.granted.TMGI, "why", err)
	p.options.Host.EndLoan(l.name)
	l.cancelReservation(ctx, err)
	// An invalid answer would come back with each new loan, so the planner then waits for its timer.
	if causeOf(err) != causeInvalid {
		p.wake.Notify()
	}
}

// maintain renews the reservation and fits it to the calls. It returns why it has stopped. A
// controller that is out of reach is tried again for as long as a lease lasts.
func (l *loan) maintain(ctx context.Context) error {
	lastSuccess := time.Now()
	for ctx.Err() == nil {
		err := l.adjustBandwidth(ctx)
		if err == nil {
			err = l.renew(ctx)
		}
		if err == nil {
			lastSuccess = time.Now()
			continue
		}

		leaseExpired := time.Since(lastSuccess).Milliseconds() > l.granted.LeaseMS
		if causeOf(err) != causeUnavailable || leaseExpired {
			return err
		}
		l.publish(l.calls(), true)
		backoff.Sleep(ctx, retryInterval)
	}
	return ctx.Err()
}

// cancelReservation ends the reservation, unless the controller has refused to make it.
// If the request fails, the reservation lapses.
func (l *loan) cancelReservation(ctx context.Context, why error) {
	p := l.planner
	wasGranted := l.sais != nil
	mayBeGranted := causeOf(why) == causeUnavailable || causeOf(why) == causeInvalid
	if wasGranted || mayBeGranted {
		ctx := context.WithoutCancel(ctx)
		_, _ = call[struct{}](ctx, p.transport, time.Second, http.MethodDelete, l.url, struct{}{})
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.loans, l.request.TMGI)
}

// adjustBandwidth is steps 5 and 11 of TS 23.280 10.7.3.9.2. It adds one call at a time, so that
// as many fit as can.
func (l *loan) adjustBandwidth(ctx context.Context) error {
	for {
		var granted reservation
		var err error
		wanted := l.demand()
		switch {
		case wanted == l.calls():
			l.setFull(false)
			return nil
		case wanted > l.calls():
			l.request.Bandwidth = uint64(l.calls()+1) * l.planner.options.CallBandwidth
			granted, err = l.reserve(ctx)
		default:
			if !l.limitCalls(wanted) {
				continue
			}
			granted, err = l.releaseDownTo(ctx, wanted)
		}

		// After a conflict, the next renewal says what we hold.
		why := causeOf(err)
		if why == causeFull || why == causeConflict {
			l.setFull(why == causeFull)
			return nil
		}
		if err != nil {
			return err
		}

		hasGrown := granted.Bandwidth > l.granted.Bandwidth
		err = l.applyGrant(granted, l.sais)
		if err != nil || !hasGrown {
			return err
		}
	}
}

// limitCalls tells the host of less room, so that no call can start in the room that is to be given
// back. If a call has started just before, it undoes that and returns false.
func (l *loan) limitCalls(calls int) bool {
	l.publish(calls, l.granted.Unconfirmed)
	if l.demand() > calls {
		l.publish(l.calls(), l.granted.Unconfirmed)
		return false
	}
	return true
}

func (l *loan) releaseDownTo(ctx context.Context, calls int) (reservation, error) {
	remaining := uint64(calls) * l.planner.options.CallBandwidth
	request := releaseRequest{TMGI: l.granted.TMGI, Bandwidth: l.granted.Bandwidth - remaining, Remaining: remaining}
	l.granted.Bandwidth = remaining // The release may take effect though its answer is lost.
	return call[reservation](ctx, l.planner.transport, requestTimeout, http.MethodPost, l.url+"/release", request)
}

func (l *loan) setFull(full bool) {
	l.planner.mu.Lock()
	defer l.planner.mu.Unlock()
	if l.full != full {
		l.full = full
		l.planner.wake.Notify()
	}
}

func (l *loan) announce(ctx context.Context, out sipnode.Outgoing) error {
	contentType, data, err := out.Body.Marshal()
	if err != nil {
		return err
	}
	m := sipMessage{Public: out.To, Next: out.Next.String(), ContentType: contentType, Body: data}
	url := l.url + "/announcements"
	response, err := call[sipResponse](ctx, l.planner.transport, announceTimeout, http.MethodPost, url, m)
	if err != nil {
		return fmt.Errorf("through %s: %w", l.controller.Name, err)
	}
	if response.Status >= 300 {
		return &sipnode.Refusal{Status: response.Status, Warning: response.Warning}
	}
	return nil
}
