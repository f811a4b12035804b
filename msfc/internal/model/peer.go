package model

// Peer is what an AS last reported about itself over Diameter.
type Peer struct {
	Owner Owner `json:"owner"`
	// Host is Owner as the AS spells it.
	Host  string `json:"host"`
	Realm string `json:"realm"`
	// Restarts is the AS's Restart-Counter. It is valid only if Counted is set.
	Restarts  uint32 `json:"restarts,omitempty"`
	Counted   bool   `json:"counted,omitempty"`
	Heartbeat bool   `json:"heartbeat,omitempty"`
	CellList  bool   `json:"cell_list,omitempty"`
}
