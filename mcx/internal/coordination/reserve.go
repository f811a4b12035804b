package coordination

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/mcx/subchannel"
)

// peerRequest is who asks, from where, and about which reservation.
type peerRequest struct {
	peer Peer
	from netip.Addr
	id   string
}

func (r peerRequest) key() string { return keyOf(r.peer.Name, r.id) }

// discover returns the shared bearers in the requested areas, with the best first.
func (c *Controller) discover(_ context.Context, r peerRequest, d discoveryRequest) (discoveryResponse, error) {
	if len(d.SAIs) == 0 || len(d.SAIs) > maxSAIs || d.Bandwidth > maxBandwidth {
		detail := fmt.Sprintf("give 1 to %d sais, and a bandwidth of up to 2^32", maxSAIs)
		return discoveryResponse{}, refuse(causeInvalid, detail)
	}
	c.lockForPeer(r.peer)
	defer c.mu.Unlock()

	found := discoveryResponse{Bearers: []candidate{}, SAIs: []uint16{}}
	for _, name := range slices.Sorted(maps.Keys(c.shares)) {
		share := c.shares[name]
		share.SAIs = intersect(share.SAIs, d.SAIs)
		if len(share.SAIs) == 0 || share.Unconfirmed {
			continue
		}
		available := c.availableTo(r.peer, name)
		found.Bearers = append(found.Bearers, candidate{Radio: share.Radio, Available: available})
		if available >= d.Bandwidth {
			found.SAIs = append(found.SAIs, subtract(share.SAIs, found.SAIs)...)
		}
	}
	slices.SortStableFunc(found.Bearers, d.compareCandidates)
	return found, nil
}

// compareCandidates puts bearers with room first, and among them those of the desired QCI.
func (d discoveryRequest) compareCandidates(a, b candidate) int {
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
func (c *Controller) reserve(_ context.Context, r peerRequest, d distributionRequest) (reservation, error) {
	if _, err := voiceLines(d.SDP); err != nil {
		return reservation{}, refuse(causeInvalid, err.Error())
	}
	callsInRange := d.Calls >= 1 && d.Calls <= MaxCalls
	if !d.TMGI.IsValid() || !callsInRange || d.Bandwidth > maxBandwidth {
		detail := fmt.Sprintf("give a tmgi, 1 to %d calls, and a bandwidth of up to 2^32", MaxCalls)
		return reservation{}, refuse(causeInvalid, detail)
	}

	return c.decide(r, func(l *lease, absent *problem) (record, *problem) {
		next, refused := c.recordFor(r, d, l, absent)
		if refused != nil {
			return record{}, refused
		}
		most := next.Bandwidth + c.availableTo(r.peer, next.Bearer)
		if d.Bandwidth > most {
			return record{}, refuse(causeFull,
				fmt.Sprintf("the bearer has room for %d bit/s in this reservation", most))
		}
		next.Bandwidth = max(next.Bandwidth, d.Bandwidth)
		return next, nil
	})
}

// recordFor returns the record that a request is about: that of its lease, or a new one with no
// bandwidth. l and absent are the results of [Controller.find].
func (c *Controller) recordFor(r peerRequest, d distributionRequest, l *lease, absent *problem) (record, *problem) {
	if l != nil {
		sameMedia := l.SeparateFloor == d.SeparateFloor && l.SDP == d.SDP && l.Calls == d.Calls
		if !c.hasTMGI(l, d.TMGI) || !sameMedia {
			return record{}, refuse(causeConflict, "only the bandwidth of a reservation can change")
		}
		return l.record, nil
	}
	if absent.Cause != causeUnknown {
		return record{}, absent
	}

	created := record{
		Peer:          r.peer.Name,
		ID:            r.id,
		TMGI:          d.TMGI,
		SeparateFloor: d.SeparateFloor,
		SDP:           d.SDP,
		Calls:         d.Calls,
		MediaFrom:     cmp.Or(d.MediaFrom.Unmap(), r.from),
	}
	refused := c.assignSubchannels(&created)
	return created, refused
}

// assignSubchannels sets the bearer, the address and the ports of a new reservation.
func (c *Controller) assignSubchannels(r *record) *problem {
	for name, share := range c.shares {
		if share.TMGI == r.TMGI {
			r.Bearer = name
			r.Address = share.Address
		}
	}
	if r.Bearer == "" {
		return refuse(causeUnknown, "no shared bearer has that TMGI")
	}
	if c.countLeases(r.Peer) >= maxReservations {
		return refuse(causeFull, fmt.Sprintf("a peer may have %d reservations", maxReservations))
	}

	wanted := 1 + r.Calls // The first is the general purpose subchannel.
	if r.SeparateFloor {
		wanted += r.Calls
	}
	free := c.freePorts(c.shares[r.Bearer])
	allowed := max(0, len(free)-c.subchannelsKeptForOthers(r.Peer, r.Bearer))
	if allowed < wanted {
		return refuse(causeFull, fmt.Sprintf("it needs %d subchannels, and %d are free for this peer", wanted, allowed))
	}
	r.Ports = slices.Clone(free[:wanted])
	return nil
}

func (c *Controller) countLeases(peer string) int {
	var count int
	for _, l := range c.leases {
		if l.Peer == peer {
			count++
		}
	}
	return count
}

func (c *Controller) freePorts(share Share) []uint16 {
	var free []uint16
	for _, port := range share.Ports {
		if c.routes[netip.AddrPortFrom(share.Address, port)] == nil {
			free = append(free, port)
		}
	}
	return free
}

// release lowers a reservation's bandwidth.
func (c *Controller) release(_ context.Context, r peerRequest, given releaseRequest) (reservation, error) {
	return c.decide(r, func(l *lease, absent *problem) (record, *problem) {
		if l == nil {
			return record{}, absent
		}
		if !c.hasTMGI(l, given.TMGI) {
			return record{}, refuse(causeConflict, "the reservation is on another TMGI")
		}
		isRepeat := given.Remaining == l.Bandwidth
		addsUp := given.Remaining < l.Bandwidth && given.Bandwidth == l.Bandwidth-given.Remaining
		if !isRepeat && !addsUp {
			return record{}, refuse(causeConflict, fmt.Sprintf("the reservation has %d bit/s", l.Bandwidth))
		}

		next := l.record
		next.Bandwidth = given.Remaining
		return next, nil
	})
}

// decide is the only way to more bandwidth. One decision is made at a time, and a grant is durable
// before it takes effect. choose gets the results of [Controller.find], and returns the new record.
func (c *Controller) decide(r peerRequest, choose func(*lease, *problem) (record, *problem)) (reservation, error) {
	c.lockDecisionForPeer(r.peer)
	defer c.decisionLock.Unlock()
	c.mu.Lock()
	l, absent := c.find(r)
	c.mu.Unlock()

	next, refused := choose(l, absent)
	if refused != nil {
		return reservation{}, refused
	}
	if l == nil || l.Bandwidth != next.Bandwidth {
		refused = c.storeChange(l, next)
		if refused != nil {
			return reservation{}, refused
		}
		c.options.Log.Info("reserved",
			"peer", next.Peer, "reservation", next.ID, "bearer", next.Bearer, "bandwidth", next.Bandwidth)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	return c.describe(c.apply(next))
}

// storeChange writes a decision to the disk. If that fails for a reservation that exists, the cause
// is "full" and not "unavailable". Otherwise its holder would repeat the request in place of its
// renewals, and lose the calls that it has.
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

	const (
		// A Map has four bits for a line's number, and two lines are ours.
		maxLines  = 13
		maxOctets = 8 << 10
	)
	if len(lines) == 0 || len(lines) > maxLines {
		return nil, fmt.Errorf("sdp: it needs 1 to %d audio lines", maxLines)
	}
	// Writing the lines now shows that they can be written in each later answer.
	trial := subchannel.Description{Origin: netip.IPv6Loopback(), Lines: lines}
	written, err := trial.Marshal()
	if len(written) > maxOctets {
		return nil, fmt.Errorf("sdp: its audio lines have more than %d octets", maxOctets)
	}
	return lines, err
}

// describe returns a lease as the API shows it.
func (c *Controller) describe(l *lease) (reservation, error) {
	lines, err := voiceLines(l.SDP)
	if err != nil {
		return reservation{}, err
	}
	for i := range lines {
		lines[i].Multiplexed = lines[i].Multiplexed && !l.SeparateFloor
	}
	gpms := netip.AddrPortFrom(l.Address, l.Ports[0])
	lines = append(lines, subchannel.Line{Kind: subchannel.Application, Address: gpms})
	if l.SeparateFloor {
		lines = append(lines, subchannel.Line{Kind: subchannel.Application})
	}
	description := subchannel.Description{ID: uint64(gpms.Port()), Origin: c.options.Media.Addr(), Lines: lines}
	sdp, err := description.Marshal()

	share := c.shares[l.Bearer]
	return reservation{
		Radio:       share.Radio,
		Bandwidth:   l.Bandwidth,
		SDP:         string(sdp),
		Ports:       l.Ports[1 : 1+l.Calls],
		FloorPorts:  l.Ports[1+l.Calls:],
		MediaTo:     c.options.Media,
		LeaseMS:     c.options.Lease.Milliseconds(),
		Unconfirmed: share.Unconfirmed,
	}, err
}

// cancel succeeds whether or not there is such a reservation.
func (c *Controller) cancel(r peerRequest) {
	c.lockDecisionForPeer(r.peer)
	defer c.decisionLock.Unlock()
	isRequested := func(l *lease) bool { return l.key() == r.key() }
	c.endLeasesLocked(refuse(causeReleased, "its holder has ended it"), nil, isRequested)
}
