package apiserver

import (
	"cmp"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// kindRemoved is the kind of a peer that is no longer configured, but still has TMGIs or notifications.
const kindRemoved = "removed"

func (s *server) listPeers(r *request, term *Term) (api.Page[api.Peer], error) {
	state := queryParam(r, "state", config.OneOf(api.Connected, api.ViaAgent, api.Disconnected), "")
	fields := func(peer api.Peer) []string { return []string{peer.Host, peer.Address, peer.Kind} }
	wanted := func(peer api.Peer) bool { return matchesFilter(state, peer.State) }
	return pageByName(r, term.allPeers(), fields, wanted)
}

// allPeers lists the configured peers and the removed ones, with the counts of what they hold.
func (t *Term) allPeers() []api.Peer {
	peers := t.Peers()
	usageByOwner := t.Rules.UsageByOwner()
	configured := map[model.Owner]bool{}
	for _, peer := range peers {
		configured[model.Owner(peer.Host)] = true
	}
	for owner, usage := range usageByOwner {
		if usage.TMGIs+usage.Notices > 0 && !configured[owner] {
			peers = append(peers, api.Peer{Host: string(owner), Kind: kindRemoved, State: api.Disconnected})
		}
	}

	for i := range peers {
		peer := &peers[i]
		owner := model.Owner(peer.Host)
		usage := usageByOwner[owner]
		peer.TMGIs = usage.TMGIs
		peer.Bearers = usage.Bearers
		peer.GuaranteedBitrate = usage.Bitrate
		peer.PendingNotifications = usage.Notices
		peer.Realm = cmp.Or(peer.Realm, t.Realm(owner))
		peer.LastHeard = wallClock(peer.LastHeard)
	}
	return peers
}
