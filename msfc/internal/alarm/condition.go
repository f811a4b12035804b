// Package alarm raises and clears alarms, and sends them to an operator's systems.
//
// Start with manager.go. sources.go takes in conditions, hold.go keeps one that flaps from flooding, and
// adopt.go carries alarms over a restart or a takeover. notifier.go runs an outlet (outlet.go, queue.go) for
// each receiver (webhook.go, snmp.go), and statefile.go saves what is owed to them.
package alarm

import "github.com/msf-gateway/msf/internal/api"

// Kind is a kind of alarm.
type Kind string

// The kinds that follow from the health of bearers.
const (
	// Target is for a target whose legs do not all carry media, or whose network does not answer.
	Target Kind = "target"
	// UserPlane is for a user plane that does not answer, or cannot take media.
	UserPlane Kind = "user_plane"
	// RefusedMedia is for an AS whose media is refused.
	RefusedMedia Kind = "refused_media"
)

// The kinds that other packages find. docs/reference/alarms.md explains them.
const (
	Peer        Kind = "peer"
	RefusedCall Kind = "refused_call"
	LostBearer  Kind = "lost_bearer"
	Quota       Kind = "quota"
	Capacity    Kind = "capacity"
	Store       Kind = "store"
	Certificate Kind = "certificate"
	Clock       Kind = "clock"
	Records     Kind = "records"
)

const (
	// receiverKind is for a receiver of alarms that does not take them.
	receiverKind Kind = "alarm_receiver"
	// tooMany is the kind of the one alarm that stands for all those beyond [maxPerGroup].
	tooMany Kind = "too_many_alarms"
)

// Kinds lists every kind.
func Kinds() []Kind {
	return []Kind{
		Target, UserPlane, RefusedMedia, Peer, RefusedCall, LostBearer, Quota, Capacity, Store, Certificate, Clock,
		Records, receiverKind, tooMany,
	}
}

// Condition is something that is wrong now. Its Kind, Subject and Cause identify its alarm.
// See [api.Alarm] for the fields.
type Condition struct {
	Kind     Kind
	Subject  string
	Cause    string
	Severity api.Severity
	Text     string
	Remedy   string
	Bearers  int

	Peer, Target, UserPlane string
	// Local is for what a standby sees too, such as its own certificates or clock.
	Local bool
}
