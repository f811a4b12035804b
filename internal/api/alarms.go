package api

import (
	"slices"
	"time"
)

// Severity says how urgently an alarm needs an operator. The values are those of ITU-T X.733.
type Severity string

// The severities, from the most urgent down.
const (
	SeverityCritical Severity = "critical"
	SeverityMajor    Severity = "major"
	SeverityMinor    Severity = "minor"
	SeverityWarning  Severity = "warning"
)

// Severities lists the severities, from the most urgent down.
func Severities() []Severity {
	return []Severity{SeverityCritical, SeverityMajor, SeverityMinor, SeverityWarning}
}

// Rank is 0 for the most urgent severity. What is no severity ranks last.
func (s Severity) Rank() int {
	rank := slices.Index(Severities(), s)
	if rank < 0 {
		return len(Severities())
	}
	return rank
}

// Alarm is a condition that needs an operator.
type Alarm struct {
	// ID is the same in the alarm's raise and its clear, and no other alarm has it.
	ID       string   `json:"id"`
	Kind     string   `json:"kind"`
	Severity Severity `json:"severity"`
	// Subject names what the alarm is about, such as a target, a user plane or a peer.
	Subject string `json:"subject"`
	// Cause is a word for programs, and Text says the same to a person.
	Cause  string    `json:"cause"`
	Text   string    `json:"text"`
	Remedy string    `json:"remedy"`
	Since  time.Time `json:"since"`
	// Cleared is zero while the alarm stands.
	Cleared time.Time `json:"cleared,omitzero"`
	// Occurrences counts how often the condition has begun while the alarm has stood.
	Occurrences int `json:"occurrences"`
	// Bearers counts the bearers that the condition hits.
	Bearers   int    `json:"bearers,omitempty"`
	Peer      string `json:"peer,omitempty"`
	Target    string `json:"target,omitempty"`
	UserPlane string `json:"user_plane,omitempty"`
	// Local marks an alarm about one msfc and its host. It stays with that msfc when another takes over.
	Local bool `json:"local,omitempty"`
}

// The states that a notification gives an alarm.
const (
	AlarmRaised  = "raised"
	AlarmCleared = "cleared"
)

// AlarmNotification is what a webhook gets for each raise and clear.
type AlarmNotification struct {
	State string `json:"state"`
	Alarm
	// Host is the Origin-Host of the msfc that sends it.
	Host string `json:"host"`
	// Sequence rises by one with each notification of that msfc, and jumps ahead at a restart.
	Sequence uint64 `json:"sequence"`
}
