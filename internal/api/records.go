package api

import (
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/tmgimap"
)

// RecordKind says what a record is about.
type RecordKind string

// The kinds of record.
const (
	// RecordBearer is the life of one bearer.
	RecordBearer RecordKind = "bearer"
	// RecordOutage is an alarm that cost media or signalling, or a time in which no msfc led.
	RecordOutage RecordKind = "outage"
	// RecordAlarm is any other alarm.
	RecordAlarm RecordKind = "alarm"
	// RecordOperator is an act of an operator.
	RecordOperator RecordKind = "operator"
	// RecordGap is a time of which records have been lost.
	RecordGap RecordKind = "gap"
)

// RecordKinds lists the kinds of record.
func RecordKinds() []RecordKind {
	return []RecordKind{RecordBearer, RecordOutage, RecordAlarm, RecordOperator, RecordGap}
}

// Record is something that has happened, or is still going on.
type Record struct {
	ID    string     `json:"id"`
	Kind  RecordKind `json:"kind"`
	Start time.Time  `json:"start"`
	// End is zero while a bearer lives, or an alarm stands.
	End time.Time `json:"end,omitzero"`
	// Subject names what the record is about, and Text says in one line what happened.
	Subject string `json:"subject"`
	Text    string `json:"text"`
	// Cause is why a bearer ended, or the cause of an alarm.
	Cause     string       `json:"cause,omitempty"`
	Peer      string       `json:"peer,omitempty"`
	TMGI      tmgimap.TMGI `json:"tmgi,omitzero"`
	Flow      uint16       `json:"flow,omitempty"`
	Target    string       `json:"target,omitempty"`
	UserPlane string       `json:"user_plane,omitempty"`

	// BearerLife is set for a bearer. Its members are those of the record in JSON.
	*BearerLife

	// AlarmID, AlarmKind and Severity are set for an outage and an alarm.
	AlarmID   string   `json:"alarm_id,omitempty"`
	AlarmKind string   `json:"alarm_kind,omitempty"`
	Severity  Severity `json:"severity,omitempty"`

	// Action, User, From and Result are set for an act of an operator. From is the user's address.
	Action string `json:"action,omitempty"`
	User   string `json:"user,omitempty"`
	From   string `json:"from,omitempty"`
	Result string `json:"result,omitempty"`
	// Member is the msfc that took the act, or that lost records.
	Member string `json:"member,omitempty"`
}

// BearerLife is what a bearer was, and what it carried.
type BearerLife struct {
	// StartUnknown means that the bearer is older than its record, which lacks what came before.
	StartUnknown bool `json:"start_unknown,omitempty"`
	// CountsIncomplete means that the bearer may have carried more than was counted, as across a restart of msfu.
	CountsIncomplete bool `json:"counts_incomplete,omitempty"`
	// SAIRanges lists every SAI that the bearer has had, such as "1-3,7".
	SAIRanges string `json:"sai_ranges"`
	QCI       uint8  `json:"qci"`
	Priority  uint8  `json:"priority"`
	// Tally counts what the user plane received from the AS.
	pfcp.Tally
	Dropped map[string]uint64 `json:"dropped"`
	HealthTime
	// Faults gives the seconds in which the bearer was not up, by cause.
	Faults map[string]float64 `json:"faults"`
	Legs   []LegLife          `json:"legs"`
}

// LegLife is what a bearer sent to one target.
type LegLife struct {
	Target string `json:"target"`
	pfcp.Tally
	HealthTime
}

// HealthTime divides the time in which bearers or legs were active by their health, in seconds.
type HealthTime struct {
	Up       float64 `json:"up_seconds"`
	Degraded float64 `json:"degraded_seconds"`
	Down     float64 `json:"down_seconds"`
	Unknown  float64 `json:"unknown_seconds"`
}

// Records is a page of records, the newest first.
type Records struct {
	Page[Record]
	// TotalIsMinimum means that counting was given up, so that there are at least Total matches.
	TotalIsMinimum bool `json:"total_is_minimum,omitempty"`
	// Backlog says why the latest records are missing, and the open ones out of date. It is empty if they are not.
	Backlog string `json:"backlog,omitempty"`
}

// Grouping says what the rows of a report stand for.
type Grouping string

// The groupings.
const (
	ByAS     Grouping = "as"
	ByArea   Grouping = "area"
	ByTarget Grouping = "target"
)

// Groupings lists the groupings, in the order of a report's rows.
func Groupings() []Grouping { return []Grouping{ByAS, ByArea, ByTarget} }

// Report is availability and use in a period.
type Report struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	// Complete means that the records cover the whole period. Otherwise Uncovered lists what they lack.
	Complete  bool        `json:"complete"`
	Uncovered []Uncovered `json:"uncovered"`
	// CountsIncomplete is the number of bearers that may have carried more than was counted.
	CountsIncomplete int         `json:"counts_incomplete,omitempty"`
	Items            []ReportRow `json:"items"`
}

// Uncovered is a part of a report's period of which records are missing.
type Uncovered struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	Why   string    `json:"why"`
}

// ReportRow is the availability and use of one AS, area or target.
type ReportRow struct {
	By   Grouping `json:"by"`
	Name string   `json:"name"`
	// Availability is the time up, as a percentage of BearerSeconds. It is nil if that is 0.
	Availability  *float64 `json:"availability_percent,omitempty"`
	Bearers       int      `json:"bearers"`
	BearerSeconds float64  `json:"bearer_seconds"`
	HealthTime
	Outages int `json:"outages"`
	// Tally counts what was sent to a target, or else what was received from the AS.
	pfcp.Tally
}
