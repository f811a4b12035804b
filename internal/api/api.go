// Package api holds the JSON of msfc's API, which the server and msfctl share.
// msfc/internal/apiserver/openapi.yaml describes each member.
package api

import (
	"time"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/tmgimap"
)

// Root is where the routes start.
const Root = "/api/v1"

// The sizes of a page.
const (
	DefaultLimit = 100
	MaxLimit     = 1000
)

// Page is a part of a list. Total counts the matches on all pages.
type Page[T any] struct {
	Items []T `json:"items"`
	Total int `json:"total"`
	// Next, unless it is empty, is the parameter "after" of the next page.
	Next string `json:"next,omitempty"`
}

// The roles of an msfc.
const (
	Leader  = "leader"
	Standby = "standby"
)

// Status is the state of one msfc.
type Status struct {
	Host    string       `json:"host"`
	Version string       `json:"version"`
	PLMN    tmgimap.PLMN `json:"plmn"`
	Started time.Time    `json:"started"`
	Role    string       `json:"role"`
	// Leader names the leader of a cluster, if there is one.
	Leader string `json:"leader,omitempty"`
	Ready  bool   `json:"ready"`
	Why    string `json:"why,omitempty"`
	// Counts is nil on a standby.
	Counts *Counts `json:"counts,omitempty"`
	// Alarms counts the alarms that stand. It is nil in the answer of an older msfc.
	Alarms map[Severity]int `json:"alarms,omitempty"`
	User   User             `json:"user"`
}

// Counts is the numbers of a leader's TMGIs, bearers, peers and user planes.
type Counts struct {
	TMGIs                int `json:"tmgis"`
	Bearers              int `json:"bearers"`
	Scheduled            int `json:"scheduled"`
	PendingNotifications int `json:"pending_notifications"`
	Peers                int `json:"peers"`
	PeersConnected       int `json:"peers_connected"`
	UserPlanes           int `json:"user_planes"`
	UserPlanesUp         int `json:"user_planes_up"`
	UserPlanesDrained    int `json:"user_planes_drained"`
}

// User is the user who made a request.
type User struct {
	Name string `json:"name"`
	Role string `json:"role"`
}

// Problem is the body of every error response.
type Problem struct {
	Error string `json:"error"`
	// Leader names the leader, if a standby has refused the request and knows it.
	Leader string `json:"leader,omitempty"`
}

// Event is something that has happened. IDs rise, also from one run to the next.
type Event struct {
	ID   uint64    `json:"id"`
	Time time.Time `json:"time"`
	Kind string    `json:"kind"`
	// Trouble marks what an operator would want to look at.
	Trouble   bool           `json:"trouble"`
	Cause     evidence.Cause `json:"cause,omitempty"`
	Text      string         `json:"text"`
	Peer      string         `json:"peer,omitempty"`
	TMGI      tmgimap.TMGI   `json:"tmgi,omitzero"`
	Flow      uint16         `json:"flow,omitempty"`
	Target    string         `json:"target,omitempty"`
	UserPlane string         `json:"user_plane,omitempty"`
	User      string         `json:"user,omitempty"`
}

// Result is how a step of a diagnosis came out.
type Result string

// The results, from best to worst.
const (
	OK      Result = "ok"
	Warning Result = "warning"
	Fault   Result = "fault"
)

// Diagnosis follows a TMGI's media from its peer to each leg.
type Diagnosis struct {
	TMGI tmgimap.TMGI `json:"tmgi"`
	// At is when the diagnosis ended.
	At time.Time `json:"at"`
	// Result is the worst of the steps, and Summary says where media stops.
	Result  Result `json:"result"`
	Summary string `json:"summary"`
	Steps   []Step `json:"steps"`
}

// Step is the finding at one stage on the media's way.
type Step struct {
	Flow   uint16         `json:"flow,omitempty"`
	Stage  string         `json:"stage"`
	Name   string         `json:"name"`
	Result Result         `json:"result"`
	Text   string         `json:"text"`
	Cause  evidence.Cause `json:"cause,omitempty"`
	Advice string         `json:"advice,omitempty"`
}
