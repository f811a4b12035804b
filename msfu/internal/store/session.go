package store

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxLine is several times the longest session.
const maxLine = 8 * pfcp.MaxMessage

// Session is what it takes to resume one.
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

// Saved is the content of a journal.
type Saved struct {
	// Addr is the MB2-U address of the sessions.
	Addr     netip.Addr
	Sessions map[uint16]Session
	// Complete means that the run that wrote it ended in good order, so nothing is missing.
	Complete bool
}

// header is a journal's first line.
type header struct {
	Version int        `json:"version"`
	Addr    netip.Addr `json:"addr"`
}

// entry is any other. One with only a port ends that port's session.
type entry struct {
	End        bool            `json:"end,omitzero"`
	Port       uint16          `json:"port,omitzero"`
	Cluster    string          `json:"cluster,omitzero"`
	Controller netip.Addr      `json:"controller,omitzero"`
	SEID       uint64          `json:"seid,omitzero"`
	Revision   uint64          `json:"revision,omitzero"`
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
	r := s.Rules
	e := entry{
		Port: s.Port, Cluster: s.Cluster, Controller: s.Controller, SEID: s.SEID, Revision: s.Revision,
		Senders: r.Senders, IPv4: channel(r.IPv4), IPv6: channel(r.IPv6), QoS: qos(r.QoS), Processing: r.Processing,
	}
	for _, l := range r.Legs {
		e.Legs = append(e.Legs, leg(l))
	}
	return e
}

func (e entry) session() Session {
	r := pfcp.Rules{Senders: e.Senders, IPv4: tmgimap.Channel(e.IPv4), IPv6: tmgimap.Channel(e.IPv6), QoS: pfcp.QoS(e.QoS), Processing: e.Processing}
	for _, l := range e.Legs {
		r.Legs = append(r.Legs, processing.Leg(l))
	}
	return Session{e.Port, e.Cluster, e.Controller, e.SEID, e.Revision, r}
}

// replay returns what it could read even with an error. It stops at the first bad line. A
// last line without its end is no error: that is how a crash leaves it.
func replay(file io.Reader) (Saved, error) {
	saved, lines := Saved{Sessions: map[uint16]Session{}}, bufio.NewReaderSize(file, maxLine)
	for number := 1; ; number++ {
		line, err := lines.ReadSlice('\n')
		if errors.Is(err, io.EOF) && number > 1 {
			saved.Complete = saved.Complete && len(line) == 0
			return saved, nil
		}
		if saved.Complete = false; err == nil {
			err = saved.apply(line, number == 1)
		}
		if err != nil {
			return saved, fmt.Errorf("line %d: %w", number, err)
		}
	}
}

func (s *Saved) apply(line []byte, first bool) error {
	if first {
		h, err := parseRecord[header](line)
		if s.Addr = h.Addr; err != nil {
			return err
		}
		return checkVersion(h.Version)
	}
	switch e, err := parseRecord[entry](line); {
	case err != nil:
		return err
	case e.End:
		s.Complete = true
	case e.Cluster == "":
		delete(s.Sessions, e.Port)
	default:
		s.Sessions[e.Port] = e.session()
	}
	return nil
}
