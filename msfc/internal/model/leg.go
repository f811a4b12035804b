package model

import (
	"strings"

	"github.com/msf-gateway/msf/msfc/internal/area"
)

// Leg is a bearer's copy toward one target.
type Leg struct {
	Target string
	Desired
	Observed
}

// Desired is the state that a leg should have. Only package bearer writes it.
type Desired struct {
	// Wanted is false for a leg that is kept only until it is closed.
	Wanted bool
	// Share is the part of the bearer's area that the leg serves. If it is empty, the leg serves
	// what the configuration gives to its target.
	Share area.Share
	// FEC and ROHC say which parts of the bearer's processing the leg has.
	FEC, ROHC bool
	// Generation rises whenever the leg's network must be told something new.
	Generation uint64
}

// Observed is what a leg's driver last reported. Package bearer copies it, and never edits it.
type Observed struct {
	// Open means that the network has a session that takes media at Exit.
	Open bool
	// Applied is the last Generation that the network accepted.
	Applied uint64
	// Unverified means that the network must be asked whether it still has the session.
	Unverified bool
	Exit       Exit
	// Session is the driver's own status, which it needs to find the leg again after a restart.
	Session string
	// Confirmed means that the network has reported that the leg is on the air.
	Confirmed bool
	// Fault is why the leg is not up, if its network can tell.
	Fault Fault
}

// LegState sums up how a leg's observed state compares with its desired state.
type LegState string

const (
	// Missing legs are to be opened.
	Missing LegState = "missing"
	// Up legs carry media.
	Up LegState = "up"
	// Stale legs carry media, but their network may not hold what the record says.
	Stale LegState = "stale"
	// Dropped legs are to be closed. A leg that an unanswered request adds is stored in this
	// state too, so that a restart after a crash closes it.
	Dropped LegState = "dropped"
)

// State returns the summary that is stored and shown.
func (l Leg) State() LegState {
	switch {
	case !l.Wanted:
		return Dropped
	case !l.Open:
		return Missing
	case !l.Current() || l.Unverified:
		return Stale
	}
	return Up
}

// CarriesMedia reports whether the leg is given media.
func (l Leg) CarriesMedia() bool { return l.Wanted && l.Open }

// Current reports whether the leg carries media, and its network has accepted all that is desired.
func (l Leg) Current() bool { return l.CarriesMedia() && l.Applied == l.Generation }

// Fault is a network's diagnosis of a leg.
type Fault string

// The faults.
const (
	// Unreachable means that the network has never been reached.
	Unreachable Fault = "unreachable"
	// PathInterrupted means that the network does not answer.
	PathInterrupted Fault = "path_interrupted"
	// PathLost means that the network has not answered for too long.
	PathLost Fault = "path_lost"
	// NoMedia means that the network has found the user plane broken.
	NoMedia Fault = "no_media"
	// Rejected means that the network has refused or ended the leg.
	Rejected Fault = "rejected"
	// Busy means that the network has not taken the leg, but may do so later.
	Busy Fault = "busy"
)

// IsOfPath reports whether the fault is one of the path to the network, and not of the leg.
func (f Fault) IsOfPath() bool { return f == Unreachable || f == PathInterrupted || f == PathLost }

// Text returns the fault in words.
func (f Fault) Text() string { return strings.ReplaceAll(string(f), "_", " ") }

// LegRecord is what is stored of a leg. Generations last only as long as the process.
type LegRecord struct {
	Target    string     `json:"target"`
	State     LegState   `json:"state"`
	Exit      Exit       `json:"exit,omitzero"`
	FEC       bool       `json:"fec,omitempty"`
	ROHC      bool       `json:"rohc,omitempty"`
	Session   string     `json:"session,omitempty"`
	Confirmed bool       `json:"confirmed,omitempty"`
	Share     area.Share `json:"share,omitempty"`
	Fault     Fault      `json:"fault,omitempty"`
}

// Record returns the leg's stored form.
func (l Leg) Record() LegRecord {
	return LegRecord{
		Target:    l.Target,
		State:     l.State(),
		Exit:      l.Exit,
		FEC:       l.FEC,
		ROHC:      l.ROHC,
		Session:   l.Session,
		Confirmed: l.Confirmed,
		Share:     l.Share,
		Fault:     l.Fault,
	}
}

// Leg returns the leg that a record stands for.
func (r LegRecord) Leg() Leg {
	leg := Leg{
		Target: r.Target,
		Desired: Desired{
			Wanted:     r.State != Dropped,
			Share:      r.Share,
			FEC:        r.FEC,
			ROHC:       r.ROHC,
			Generation: 1,
		},
		Observed: Observed{
			Open:      r.State == Up || r.State == Stale,
			Exit:      r.Exit,
			Session:   r.Session,
			Confirmed: r.Confirmed,
			Fault:     r.Fault,
		},
	}
	if r.State == Up {
		leg.Applied = leg.Generation
	}
	return leg
}
