package client

import (
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/tmgimap"
)

// State is what a client knows. docs/reference/msfmcx.md describes its JSON.
type State struct {
	Bearers []BearerState    `json:"bearers"`
	Heard   map[string]Heard `json:"heard"`
	// Waiting counts the reports that have not been answered.
	Waiting int `json:"waiting_reports"`
	// Paged counts the Application Paging messages for each group that has had one.
	Paged map[string]uint64 `json:"paged"`
	// AnnouncementsOnBearer counts those that the client has answered.
	AnnouncementsOnBearer uint64 `json:"announcements_on_bearer"`
	// RATChange is its last move between LTE and 5G.
	RATChange location.RATChange `json:"rat_change,omitempty"`
}

// BearerState is a stored announcement.
type BearerState struct {
	TMGI       tmgimap.TMGI `json:"tmgi"`
	Areas      []string     `json:"areas"`
	Listening  bool         `json:"listening"`
	Suspending bool         `json:"suspending"`
	// Calls has the port of each of the client's groups that is mapped.
	Calls map[string]uint16 `json:"calls"`
}

// State returns the present state.
func (c *Client) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	state := State{
		Bearers:               []BearerState{},
		Heard:                 map[string]Heard{},
		Waiting:               c.outbox.count(),
		Paged:                 map[string]uint64{},
		AnnouncementsOnBearer: c.announcementsOnBearer,
		RATChange:             c.tracker.RATChange(),
	}
	for _, b := range c.bearers {
		calls := map[string]uint16{}
		for g, call := range b.calls {
			calls[g.Name] = call.media.Port()
		}
		state.Bearers = append(state.Bearers, BearerState{
			TMGI:       b.tmgi,
			Areas:      b.areas,
			Listening:  b.isListening(),
			Suspending: b.suspending,
			Calls:      calls,
		})
	}
	for _, g := range c.groups {
		state.Heard[g.Name] = g.heard
		if g.paged > 0 {
			state.Paged[g.Name] = g.paged
		}
	}
	return state
}
