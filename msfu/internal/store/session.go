package store

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/tmgimap"
)

// Session is all that is needed to resume a PFCP session after a restart.
type Session struct {
	Port    uint16
	Cluster string
	// Controller is where it was established from, and SEID that controller's.
	Controller netip.Addr
	SEID       uint64
	// Revision changes with the rules.
	Revision uint64
	Rules    pfcp.Rules
}

// header is a journal's first line.
type header struct {
	Version int        `json:"version"`
	Addr    netip.Addr `json:"addr"`
}

// entry is any later line of a journal. One with only a port ends that port's session.
type entry struct {
	End bool `json:"end,omitzero"`
	// Lines comes with End, and is the [checksum.Set] of the entries before it. The first release wrote none.
	Lines string `json:"lines,omitzero"`

	Port       uint16          `json:"port,omitzero"`
	Cluster    string          `json:"cluster,omitzero"`
	Controller netip.Addr      `json:"controller,omitzero"`
	SEID       uint64          `json:"seid,omitzero"`
	Revision   uint64          `json:"revision,omitzero"`
	Owner      string          `json:"owner,omitzero"`
	Senders    []netip.Prefix  `json:"senders,omitempty"`
	Legs       []leg           `json:"legs,omitempty"`
	IPv4       channel         `json:"ipv4,omitzero"`
	IPv6       channel         `json:"ipv6,omitzero"`
	QoS        qos             `json:"qos,omitzero"`
	Processing processing.Plan `json:"processing,omitzero"`
}

type leg struct {
	Tunnel    netip.AddrPort  `json:"tunnel,omitzero"`
	Source    netip.Addr      `json:"source,omitzero"`
	Interface string          `json:"interface,omitzero"`
	Mapped    bool            `json:"mapped,omitzero"`
	FEC       bool            `json:"fec,omitzero"`
	ROHC      bool            `json:"rohc,omitzero"`
	SYNC      processing.SYNC `json:"sync,omitzero"`
}

type channel struct {
	Source netip.Addr `json:"source"`
	Group  netip.Addr `json:"group"`
}

type qos struct {
	Marked     bool   `json:"marked,omitzero"`
	DSCP       uint8  `json:"dscp,omitzero"`
	MaxBitrate uint64 `json:"max_bitrate,omitzero"`
}

func (s Session) entry() entry {
	e := entry{
		Port:       s.Port,
		Cluster:    s.Cluster,
		Controller: s.Controller,
		SEID:       s.SEID,
		Revision:   s.Revision,
		Owner:      s.Rules.Owner,
		Senders:    s.Rules.Senders,
		IPv4:       channel(s.Rules.IPv4),
		IPv6:       channel(s.Rules.IPv6),
		QoS:        qos(s.Rules.QoS),
		Processing: s.Rules.Processing,
	}
	for _, l := range s.Rules.Legs {
		e.Legs = append(e.Legs, leg(l))
	}
	return e
}

func (e entry) session() Session {
	rules := pfcp.Rules{
		Owner:      e.Owner,
		Senders:    e.Senders,
		IPv4:       tmgimap.Channel(e.IPv4),
		IPv6:       tmgimap.Channel(e.IPv6),
		QoS:        pfcp.QoS(e.QoS),
		Processing: e.Processing,
	}
	for _, l := range e.Legs {
		rules.Legs = append(rules.Legs, processing.Leg(l))
	}
	return Session{
		Port:       e.Port,
		Cluster:    e.Cluster,
		Controller: e.Controller,
		SEID:       e.SEID,
		Revision:   e.Revision,
		Rules:      rules,
	}
}
