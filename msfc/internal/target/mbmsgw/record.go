package mbmsgw

import (
	"encoding/json"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// recordFormat is the same for all releases, since the first passes over the members that it does not know.
const recordFormat = 1

// record is a leg's Session. Its JSON names, in their order, are the stored format.
type record struct {
	Format int `json:"sgmb"`
	// ID is the Session-Id.
	ID string `json:"id"`

	// Host is the gateway that has accepted the session, and RestartCounter and StateID what that gateway
	// had then. Like the rest of this block, they are set once the session has been started.
	Host           string  `json:"host,omitempty"`
	RestartCounter *uint32 `json:"counter,omitempty"`
	StateID        uint32  `json:"state_id,omitempty"`
	// Origin is the node of ours that sent the last request. Digest stands for that request's AVPs, and
	// FixedDigest for those of them that no update can change.
	Origin      string `json:"origin,omitempty"`
	Digest      string `json:"digest,omitempty"`
	FixedDigest string `json:"fixed,omitempty"`
	// Features are those that the gateway has agreed to for this session.
	Features *features `json:"features,omitempty"`

	// TransferStart is the last MBMS-Data-Transfer-Start, which a re-establishment repeats (TS 23.007 17A.1).
	TransferStart ntpTime `json:"transfer_start,omitempty"`
	// Reestablishes means that the next start has the re-establishment flag.
	Reestablishes bool `json:"reestablishes,omitempty"`
	// Replaces is the Session-Id of an earlier session, which the gateway may have until it accepts this one.
	Replaces string `json:"replaces,omitempty"`
	// ExpectsCellList stands in for that feature while Features is nil. The gateway has agreed to it for
	// the leg's last session, or the first release has started the leg with SAI 0 and its cells.
	ExpectsCellList bool `json:"expects_cells,omitempty"`
}

// recordOf returns the zero record for a leg that another type of target has left.
func recordOf(leg model.Leg) record {
	var r record
	err := json.Unmarshal([]byte(leg.Session), &r)
	if err != nil || r.Format != recordFormat {
		return record{}
	}
	return r
}

// marshal returns the stored form.
func (r record) marshal() string {
	r.Format = recordFormat
	text, _ := json.Marshal(r) // This type can always be encoded.
	return string(text)
}

func (r record) wasStarted() bool { return r.Host != "" }

// isOfFirstRelease reports whether the session was started without Supported-Features, and with a finite duration.
func (r record) isOfFirstRelease() bool { return r.wasStarted() && r.Features == nil }

// mayUse reports whether a request may use a feature. Any may be used while the gateway's
// support is not known (TS 29.061 clause 20.4.1).
func (r record) mayUse(feature features) bool { return r.Features == nil || r.Features.has(feature) }

// trustsCellList reports whether a cell list may be all that keeps the session from the whole PLMN.
func (r record) trustsCellList() bool {
	if r.Features == nil {
		return r.ExpectsCellList
	}
	return r.Features.has(featureCellList)
}

// showsHeartbeat reports whether the session's gateway is known to have the heartbeat. Without
// agreed features its Restart-Counter shows that, since the AVP belongs to the feature (table 20.5a.1).
func (r record) showsHeartbeat() bool {
	if r.Features == nil {
		return r.RestartCounter != nil
	}
	return r.Features.has(featureHeartbeat)
}

func (r record) restartInfo() diameter.RestartInfo {
	info := diameter.RestartInfo{StateID: r.StateID}
	if r.RestartCounter != nil {
		info.Counter = *r.RestartCounter
		info.HasCounter = true
	}
	return info
}

func (r record) withRestartInfo(info diameter.RestartInfo) record {
	r.StateID = info.StateID
	r.RestartCounter = nil
	if info.HasCounter {
		r.RestartCounter = &info.Counter
	}
	return r
}

// unstarted returns the record without what a gateway's acceptance has added to it.
func (r record) unstarted() record {
	return record{
		ID:              r.ID,
		TransferStart:   r.TransferStart,
		Reestablishes:   r.Reestablishes || r.wasStarted(),
		Replaces:        r.Replaces,
		ExpectsCellList: r.trustsCellList(),
	}
}
