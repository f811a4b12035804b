package apiserver

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// describeBearer converts a bearer for the API. It includes the counters unless usage is nil.
func describeBearer(v *health.View, b bearerEntry, usage *reading) api.Bearer {
	report := v.Assess(b.snapshot, b.Bearer)
	// The lists are never nil, so that JSON has [] and not null.
	described := api.Bearer{
		TMGI:      b.TMGI,
		Flow:      b.Flow,
		Peer:      string(b.Owner),
		State:     string(b.State),
		Health:    report.Health,
		Why:       report.Why,
		Cause:     report.Cause,
		Networks:  append([]api.Network{}, report.Networks...),
		QoS:       describeQoS(b.QoS),
		SAIs:      append([]uint16{}, b.Area.SAIs...),
		CellCount: len(b.Area.Cells),
		Start:     wallClock(b.Start),
		UserPlane: report.Node,
		Address:   b.Ingress,
		Address6:  address6Of(b.Bearer),
		Local:     b.Local != nil,
		Senders:   append([]netip.Prefix{}, b.Senders...),
		Legs:      []api.Leg{},
	}
	if usage != nil && usage.err != nil {
		described.NoCounters = usage.err.Error()
	} else if usage != nil {
		described.Counters = newCounters(usage.at, usage.Received, usage.Dropped)
	}

	for i, leg := range b.Legs {
		if b.Local != nil {
			leg.Exit = model.Exit{} // No media leaves by it.
		}
		describedLeg := describeLeg(leg, v.Network(leg.Target), report.Legs[i].State)
		if legUsage, found := usage.leg(leg); found {
			describedLeg.Engine = legUsage.Path
			describedLeg.WhySockets = legUsage.WhySockets
			describedLeg.Sent = &legUsage.Sent
			described.Counters.Sent.Packets += legUsage.Sent.Packets
			described.Counters.Sent.Bytes += legUsage.Sent.Bytes
		}
		described.Legs = append(described.Legs, describedLeg)
	}
	return described
}

// address6Of returns the second address that a bearer's AS was given, or zero.
func address6Of(b model.Bearer) netip.AddrPort {
	if !b.Ingress6.IsValid() {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(b.Ingress6, b.Ingress.Port())
}

func describeQoS(qos model.QoS) api.QoS {
	return api.QoS{
		QCI:        qos.QCI,
		Guaranteed: qos.Guaranteed,
		Maximum:    qos.Maximum,
		Priority:   qos.ARP.Level,
		MayPreempt: qos.ARP.MayPreempt,
		Protected:  qos.ARP.Protected,
	}
}

// describeLeg converts a leg for the API, without its counters.
func describeLeg(leg model.Leg, network api.Network, state health.State) api.Leg {
	return api.Leg{
		Target:    leg.Target,
		Network:   network,
		State:     string(leg.State()),
		Health:    state.Health,
		Why:       state.Why,
		Cause:     state.Cause,
		SAIRanges: string(leg.Share),
		Confirmed: leg.Confirmed,
		Tunnel:    leg.Exit.Tunnel,
		Tunnels:   leg.Exit.Tunnels(),
		Source:    leg.Exit.Source,
		Interface: leg.Exit.Interface,
		Mapped:    leg.Exit.Mapped,
		FEC:       leg.FEC,
		ROHC:      leg.ROHC,
		SYNC:      leg.Exit.SYNC != processing.SYNC{},
	}
}
