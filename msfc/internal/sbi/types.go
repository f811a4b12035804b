package sbi

import "github.com/msf-gateway/msf/tmgimap"

// PLMN is a PlmnId of TS 29.571.
type PLMN struct {
	MCC string `json:"mcc"`
	MNC string `json:"mnc"`
}

// PLMNOf converts a PLMN.
func PLMNOf(p tmgimap.PLMN) PLMN { return PLMN{MCC: p.MCC(), MNC: p.MNC()} }

// Patch is one operation of a JSON Patch (RFC 6902).
type Patch struct {
	Op    string `json:"op"`
	Path  string `json:"path"`
	Value any    `json:"value,omitempty"`
}
