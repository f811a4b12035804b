package coordination

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/subchannel"
)

// longestWait is how long a renewal waits for news. Its answer is also the sign of life
// without which a requester turns to unicast.
const longestWait = time.Second

// request is who asks, from where, and about which reservation.
type request struct {
	peer Peer
	from netip.Addr
	id   string
}

func (r request) key() string { return keyOf(r.peer.Name, r.id) }

func (c *Controller) discover(_ context.Context, r request, d discovery) (discovered, error) {
	if len(d.SAIs) == 0 || len(d.SAIs) > maxSAIs || d.Bandwidth > maxBandwidth {
		return discovered{}, refuse(causeInvalid, fmt.Sprintf("give 1 to %d sais, and a bandwidth of up to 2^32", maxSAIs))
	}
	c.lockFor(r.peer)
	defer c.mu.Unlock()
	found := discovered{[]candidate{}, []uint16{}}
	for _, name := range slices.Sorted(maps.Keys(c.shares)) {
		s := c.shares[name]
		s.SAIs = within(s.SAIs, d.SAIs)
		if len(s.SAIs) > 0 && !s.Doubtful {
			b := candidate{s.Radio, c.availableTo(r.peer, name)}
			found.Bearers = append(found.Bearers, b)
			if b.Available >= d.Bandwidth {
				found.SAIs = append(found.SAIs, without(s.SAIs, found.SAIs)...)
			}
		}
	}
	slices.SortStableFunc(found.Bearers, d.prefer)
	return found, nil
}

// prefer puts bearers with room first, and among them those of the desired QCI.
func (d discovery) prefer(a, b candidate) int {
	rank := func(c candidate) (n int) {
		if c.Available < d.Bandwidth {
			n += 2
		}
		if d.QCI != 0 && c.QCI != d.QCI {
			n++
		}
		return n
	}
	return rank(a) - rank(b)
}

// reserve starts a reservation, or raises its bandwidth. It never lowers it, so that
// requests that are repeated or overtaken do no harm.
func (c *Controller) reserve(_ context.Context, r request, d distribution) (reservation, error) {
	_, err := voiceLines(d.SDP)
	switch {
	case err != nil:
		return reservation{}, refuse(causeInvalid, err.Error())
	case !d.TMGI.IsValid() || d.Calls < 1 || d.Calls > MaxCalls || d.Bandwidth > maxBandwidth:
		return reservation{}, refuse(causeInvalid, fmt.Sprintf("give a tmgi, 1 to %d calls, and a bandwidth of up to 2^32", MaxCalls))
	}
	return c.decide(r, func(l *lease, absent *problem) (next record, p *problem) {
		next = record{
			Peer: r.peer.Name, ID: r.id, TMGI: d.TMGI, SeparateFloor: d.SeparateFloor, SDP: d.SDP, Calls: d.Calls,
			MediaFrom: cmp.Or(d.MediaFrom.Unmap(), r.from),
		}
		switch {
		case l == nil && absent.Cause != causeUnknown:
			return next, absent
		case l == nil:
			if p := c.place(&next); p != nil {
				return next, p
			}
		case !c.isOf(l, d.TMGI) || l.SeparateFloor != d.SeparateFloor || l.SDP != d.SDP || l.Calls != d.Calls:
			return next, refuse(causeConflict, "only the bandwidth of a reservation can change")
		default:
			next = l.record
		}
		most := next.Bandwidth + c.availableTo(r.peer, next.Bearer)
		if d.Bandwidth > most {
			return next, refuse(causeFull, fmt.Sprintf("the bearer has room for %d bit/s in this reservation", most))
		}
		next.Bandwidth = max(next.Bandwidth, d.Bandwidth)
		return next, nil
	})
}

// place finds a new reservation its bearer and subchannels.
func (c *Controller) place(r *record) *problem {
	for name, s := range c.shares {
		if s.TMGI == r.TMGI {
			r.Bearer = name
			r.Address = s.Address
		}
	}
	if r.Bearer == "" {
		return refuse(causeUnknown, "no shared bearer has that TMGI")
	}
	if len(slices.DeleteFunc(c.sortedLeases(), func(l *lease) bool { return l.Peer != r.Peer })) >= maxReservations {
		return refuse(causeFull, fmt.Sprintf("a peer may have %d reservations", maxReservations))
	}
	wanted := 1 + r.Calls
	if r.SeparateFloor {
		wanted += r.Calls
	}
	free := slices.DeleteFunc(slices.Clone(c.shares[r.Bearer].Ports), func(port uint16) bool { return c.routes[netip.AddrPortFrom(r.Address, port)] != nil })
	allowed := max(0, len(free)-c.subchannelsKeptFrom(r.Peer, r.Bearer))
	if allowed < wanted {
		return refuse(causeFull, fmt.Sprintf("it needs %d subchannels, and %d are free for this peer", wanted, allowed))
	}
	r.Ports = slices.Clone(free[:wanted])
	return nil
}

func (c *Controller) release(_ context.Context, r request, given release) (reservation, error) {
	return c.decide(r, func(l *lease, absent *problem) (record, *problem) {
		switch {
		case l == nil:
			return record{}, absent
		case !c.isOf(l, given.TMGI):
			return record{}, refuse(causeConflict, "the reservation is on another TMGI")
		case given.Remaining > l.Bandwidth || given.Remaining != l.Bandwidth && given.Bandwidth != l.Bandwidth-given.Remaining:
			return record{}, refuse(causeConflict, fmt.Sprintf("the reservation has %d bit/s", l.Bandwidth))
		}
		next := l.record
		next.Bandwidth = given.Remaining
		return next, nil
	})
}

// decide is the only way to more bandwidth. One decision is made at a time, and a
// grant is durable before it takes effect.
func (c *Controller) decide(r request, choose func(*lease, *problem) (record, *problem)) (reservation, error) {
	c.lockDecidingFor(r.peer)
	defer c.deciding.Unlock()
	c.mu.Lock()
	l, absent := c.find(r)
	c.mu.Unlock()
	next, p := choose(l, absent)
	if p != nil {
		return reservation{}, p
	}
	if l == nil || l.Bandwidth != next.Bandwidth {
		if p := c.storeChange(l, next); p != nil {
			return reservation{}, p
		}
		c.o.Log.Info("reserved", "peer", next.Peer, "reservation", next.ID, "bearer", next.Bearer, "bandwidth", next.Bandwidth)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.describe(c.apply(next))
}

// storeChange never calls a reservation that exists unavailable, since its holder would
// repeat the request in place of its renewals, and lose the calls that it has.
func (c *Controller) storeChange(l *lease, next record) *problem {
	if l != nil && next.Bandwidth < l.Bandwidth {
		c.store.shrink(next)
		return nil
	}
	err := c.store.grant(next)
	switch {
	case err == nil:
		return nil
	case l == nil:
		return refuse(causeUnavailable, "the reservation could not be stored")
	}
	return refuse(causeFull, "more bandwidth could not be stored")
}

// voiceLines returns the audio lines of a requester's SDP, without their addresses and keys.
func voiceLines(sdp string) (lines []subchannel.Line, err error) {
	d, err := subchannel.ParseDescription([]byte(sdp))
	if err != nil {
		return nil, err
	}
	for _, l := range d.Lines {
		if l.Kind == subchannel.Audio {
			l.Address = netip.AddrPort{}
			l.MIKEY = nil
			lines = append(lines, l)
		}
	}
	// A Map has four bits for a line's number, and two lines are ours.
	const mostLines, mostOctets = 13, 8 << 10
	if len(lines) == 0 || len(lines) > mostLines {
		return nil, fmt.Errorf("sdp: it needs 1 to %d audio lines", mostLines)
	}
	trial, err := (&subchannel.Description{Origin: netip.IPv6Loopback(), Lines: lines}).Marshal()
	if len(trial) > mostOctets {
		return nil, fmt.Errorf("sdp: its audio lines have more than %d octets", mostOctets)
	}
	return lines, err
}

func (c *Controller) describe(l *lease) (reservation, error) {
	lines, err := voiceLines(l.SDP)
	if err != nil {
		return reservation{}, err
	}
	for i := range lines {
		lines[i].Multiplexed = lines[i].Multiplexed && !l.SeparateFloor
	}
	lines = append(lines, subchannel.Line{Kind: subchannel.Application, Address: netip.AddrPortFrom(l.Address, l.Ports[0])})
	if l.SeparateFloor {
		lines = append(lines, subchannel.Line{Kind: subchannel.Application})
	}
	sdp, err := (&subchannel.Description{ID: uint64(l.Ports[0]), Origin: c.o.Media.Addr(), Lines: lines}).Marshal()
	s := c.shares[l.Bearer]
	return reservation{s.Radio, l.Bandwidth, string(sdp), l.Ports[1:][:l.Calls], l.Ports[1+l.Calls:], c.o.Media, c.o.Lease.Milliseconds(), s.Doubtful}, err
}

// renew extends a lease, and answers when there is news since the mark, or after a while.
func (c *Controller) renew(ctx context.Context, r request, seen mark) (renewed, error) {
	c.lockFor(r.peer)
	defer c.mu.Unlock()
	l, absent := c.find(r)
	if l == nil {
		return renewed{}, absent
	}
	l.expires = time.Now().Add(c.o.Lease)
	if seen.Epoch == c.epoch {
		l.acknowledge(seen.Revision)
	}
	if seen == (mark{c.epoch, l.revision}) {
		changed := l.changed
		c.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(min(longestWait, c.o.Lease/3)):
		case <-ctx.Done():
		}
		c.lockFor(r.peer)
		l, absent = c.find(r)
		if l == nil {
			return renewed{}, absent
		}
	}
	reports, revision := l.unread(l.revision)
	described, err := c.describe(l)
	return renewed{mark{c.epoch, revision}, described, reports}, err
}

// cancel succeeds whether or not there is such a reservation.
func (c *Controller) cancel(r request) {
	c.lockDecidingFor(r.peer)
	defer c.deciding.Unlock()
	c.endDeciding(refuse(causeReleased, "its holder has ended it"), func() {}, func(l *lease) bool { return l.key() == r.key() })
}
