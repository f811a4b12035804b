package diameter

import "cmp"

// RestartCounter is the Restart-Counter of MB2-C and SGmb. It is defined here because it may be in a CER or
// a CEA (TS 29.061 clause 20.5a.10).
var RestartCounter = &Def{Name: "Restart-Counter", Code: 932, Vendor: Vendor3GPP, Kind: Uint32}

// RestartInfo holds the two values that a node raises when it restarts and loses its state.
type RestartInfo struct {
	// StateID is the Origin-State-Id. With 0, nothing may be inferred (RFC 6733 section 8.16).
	StateID uint32
	// Counter is the Restart-Counter. It is valid only if HasCounter is set.
	Counter    uint32
	HasCounter bool
}

// RestartInfo returns the values in a message. Its StateID is worthless if the message has passed an agent,
// which may have replaced it (TS 23.007 clause 17D.2).
func (m *Message) RestartInfo() RestartInfo {
	body := Encoded(m.Body)
	counter := body.First(RestartCounter)
	return RestartInfo{
		StateID:    body.First(originStateID).Uint32(),
		Counter:    counter.Uint32(),
		HasCounter: len(counter) == 4,
	}
}

// Update returns what is known of a node once it has reported more, and whether it has restarted.
//
// A value that is seen for the first time, or that has fallen, shows no restart. Nor does a higher StateID
// beside an unchanged counter, since many Diameter stacks raise the first at every start.
func (known RestartInfo) Update(reported RestartInfo) (next RestartInfo, restarted bool) {
	hasBothCounters := known.HasCounter && reported.HasCounter
	counterRose := hasBothCounters && reported.Counter > known.Counter
	counterStayed := hasBothCounters && reported.Counter == known.Counter
	stateRose := known.StateID != 0 && reported.StateID > known.StateID
	if counterRose || (stateRose && !counterStayed) {
		// A value that was not reported is forgotten, or it would show the same restart again.
		return reported, true
	}
	return RestartInfo{
		StateID:    max(known.StateID, reported.StateID),
		Counter:    max(known.Counter, reported.Counter),
		HasCounter: known.HasCounter || reported.HasCounter,
	}, false
}

// RestartHistory follows a node whose values may fall, as when a counter wraps or a clock is reset.
//
// A value shows a restart if it is above the one before it (TS 23.007 clause 29). A return to the highest
// does not, since the lower one may have come late, or from another process of the same name.
type RestartHistory struct {
	// Highest holds the highest values since the last restart, and Latest those that were reported last.
	Highest, Latest RestartInfo
}

// Note takes in a report, and says whether the node has restarted.
func (h *RestartHistory) Note(reported RestartInfo) bool {
	before := h.Latest
	if reported.StateID == h.Highest.StateID {
		before.StateID = reported.StateID
	}
	if reported.Counter == h.Highest.Counter {
		before.Counter = reported.Counter
	}
	if _, restarted := before.Update(reported); restarted {
		h.Highest = reported
		h.Latest = reported
		return true
	}

	h.Highest, _ = h.Highest.Update(reported)
	h.Latest.StateID = cmp.Or(reported.StateID, h.Latest.StateID)
	if reported.HasCounter {
		h.Latest.Counter = reported.Counter
		h.Latest.HasCounter = true
	}
	return false
}

// PeerRestartInfo returns what the neighbour has said of itself in its CER or CEA, and since then in the
// messages of the watchdog.
func (c *Conn) PeerRestartInfo() RestartInfo {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.peerRestartInfo
}

// notePeerRestartInfo takes in a message of the base protocol, and reports whether it has changed anything.
func (c *Conn) notePeerRestartInfo(m *Message) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	known := c.peerRestartInfo
	c.peerRestartInfo, _ = known.Update(m.RestartInfo())
	return c.peerRestartInfo != known
}

// watchForRestart looks at each message of the base protocol that follows the handshake.
func (c *Conn) watchForRestart(m *Message) {
	if m.header.ApplicationID != 0 {
		return
	}
	isFromPeer := Fold(m.OriginHost()) == Fold(c.Peer.Host)
	if isFromPeer && c.notePeerRestartInfo(m) && c.settings.RestartInfoChanged != nil {
		c.settings.RestartInfoChanged(c)
	}
}
