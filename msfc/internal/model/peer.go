package model

// Peer is what an AS last reported about itself over Diameter.
type Peer struct {
	Owner Owner `json:"owner"`
	// Host is Owner as the AS spells it.
	Host  string `json:"host"`
	Realm string `json:"realm"`
	// Alias is the Origin-Host that an agent gives the AS's messages, if it replaces the AS's own.
	Alias string `json:"alias,omitempty"`
	// Restarts is the AS's Restart-Counter. It is valid only if Counted is set.
	Restarts uint32 `json:"restarts,omitempty"`
	Counted  bool   `json:"counted,omitempty"`
	// StateID is the AS's Origin-State-Id, or 0 if none is known.
	StateID uint32 `json:"state_id,omitempty"`
	// These are the features that the AS has listed last.
	Heartbeat      bool `json:"heartbeat,omitempty"`
	CellList       bool `json:"cell_list,omitempty"`
	LocalUserPlane bool `json:"local_user_plane,omitempty"`
	IPv4v6         bool `json:"ipv4v6,omitempty"`
}
