package server

import (
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/tmgimap"
)

// State is who hears what. docs/reference/msfmcx.md describes its JSON.
type State struct {
	Bearers []BearerState `json:"bearers"`
	Users   []UserState   `json:"users"`
}

// BearerState is a bearer that is up.
type BearerState struct {
	Name        string         `json:"name"`
	TMGI        tmgimap.TMGI   `json:"tmgi"`
	SAIs        []uint16       `json:"sais"`
	To          netip.AddrPort `json:"mb2u"`
	ROHC        bool           `json:"rohc"`
	FEC         bool           `json:"fec"`
	Unconfirmed bool           `json:"doubtful"`
	// Calls has the port of each group that is mapped.
	Calls map[string]uint16 `json:"calls"`
}

// UserState is what is known of a user. Its lists name bearers.
type UserState struct {
	ID         string   `json:"id"`
	Announced  []string `json:"announced,omitempty"`
	Listening  []string `json:"listening,omitempty"`
	Suspending []string `json:"suspending,omitempty"`
	Joined     []string `json:"joined,omitempty"`
	// Groups says how each reaches the user: by bearer, by unicast, or none.
	Groups    map[string]string `json:"groups"`
	Location  *location.Report  `json:"location,omitempty"`
	LocatedAt time.Time         `json:"located_at,omitzero"`
	// RAT is "lte" or "5g" once the user has reported a move.
	RAT string `json:"rat,omitempty"`
	// Fault is why the last message was not taken.
	Fault string `json:"fault,omitempty"`
	// Ignored is why a part of its last report was left out.
	Ignored string `json:"ignored,omitempty"`
}

// State returns the present state. Each user is read by itself, so that voice does not wait for all.
func (s *Server) State() State {
	state := State{Bearers: []BearerState{}, Users: []UserState{}}
	s.mu.Lock()
	users := s.users
	for _, b := range s.bearers {
		calls := map[string]uint16{}
		for port, c := range b.calls {
			if c.isMapped() {
				calls[c.group.Name] = port
			}
		}
		state.Bearers = append(state.Bearers, BearerState{
			Name:        b.Name,
			TMGI:        b.TMGI,
			SAIs:        b.SAIs,
			To:          b.To,
			ROHC:        b.ROHC != nil,
			FEC:         b.FEC != nil,
			Unconfirmed: b.Unconfirmed,
			Calls:       calls,
		})
	}
	s.mu.Unlock()
	for _, u := range users {
		state.Users = append(state.Users, s.userState(u))
	}
	return state
}

func (s *Server) userState(u *user) UserState {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := UserState{
		ID:        u.ID,
		Groups:    map[string]string{},
		Location:  u.location,
		LocatedAt: u.locatedAt,
		RAT:       u.rat(),
	}
	if u.lastErr != nil {
		state.Fault = u.lastErr.Error()
	}
	if u.ignored != nil {
		state.Ignored = u.ignored.Error()
	}
	for _, b := range s.bearers {
		listIf := func(condition bool, names *[]string) {
			if condition {
				*names = append(*names, b.Name)
			}
		}
		status := u.status[b]
		listIf(u.hasAnnouncement(b), &state.Announced)
		listIf(status.listening, &state.Listening)
		listIf(status.suspending, &state.Suspending)
		listIf(status.joined, &state.Joined)
	}
	for _, g := range u.groups {
		switch {
		case g.receivesOnBearer(u):
			state.Groups[g.Name] = "bearer"
		case u.canReceiveUnicast():
			state.Groups[g.Name] = "unicast"
		default:
			state.Groups[g.Name] = "none"
		}
	}
	return state
}

type metrics struct{ messages, requests, packets, controls *prometheus.CounterVec }

func newMetrics() metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: "msfmcx_" + name, Help: help}, labels)
	}
	return metrics{
		messages: counter("messages_total", "SIP requests sent to clients.", "kind", "result"),
		requests: counter("reports_total",
			"Reports and registrations that could be read, by the status of the answer.", "status"),
		packets:  counter("sent_packets_total", "Packets of voice and subchannel control.", "path"),
		controls: counter("sent_control_messages_total", "Subchannel control messages sent on bearers.", "kind"),
	}
}

// Collectors returns the metrics.
func (s *Server) Collectors() []prometheus.Collector {
	gauge := func(name, help string, value func() int) prometheus.Collector {
		options := prometheus.GaugeOpts{Name: "msfmcx_" + name, Help: help}
		return prometheus.NewGaugeFunc(options, func() float64 { return float64(value()) })
	}
	return []prometheus.Collector{
		s.metrics.messages,
		s.metrics.requests,
		s.metrics.packets,
		s.metrics.controls,
		gauge("pending_users", "Users that are queued for a message, or whose answer is awaited.", s.pending),
		gauge("bearers", "Bearers that are up.", s.bearerCount),
	}
}

func (s *Server) bearerCount() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.bearers)
}
