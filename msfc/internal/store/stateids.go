package store

// forgetStateIDs drops the Origin-State-Id of each AS from a state that an older release may have written last.
//
// Such a release keeps the value, and never updates it. If the AS has restarted under that release, its next
// connection would end the calls that it has set up since.
func (state *decodedState) forgetStateIDs() error {
	var e encoder
	for i := range state.change.Peers {
		peer := &state.change.Peers[i]
		if peer.StateID != 0 {
			peer.StateID = 0
			e.put(peerBucket, []byte(peer.Owner), peer)
		}
	}
	state.corrections = e.writes
	return e.err
}
