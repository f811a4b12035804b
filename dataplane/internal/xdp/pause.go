package xdp

import (
	"github.com/msf-gateway/msf/dataplane/internal/bpf"
)

// Filters returns the descriptors of the programs for the netlink sockets of routing and of
// IPsec. They pause XDP as the kernel announces a change: see bpf/src/pause.h.
func (p *Path) Filters() (routing, ipsec int) {
	return p.objects.MsfLinkChanged.FD(), p.objects.MsfIpsecChanged.FD()
}

// WatchBonds names the bonds and slaves whose changes pause XDP.
func (p *Path) WatchBonds(indexes []int) error {
	var links [bpf.MSFLimitMAX_BOND_LINKS]uint32
	for i, index := range indexes[:min(len(indexes), len(links))] {
		links[i] = uint32(index)
	}
	return p.objects.BondLinks.Set(links)
}

// IsPaused reports whether XDP leaves every frame to the sockets. It also returns the count of
// changes to give to [Path.Resume].
func (p *Path) IsPaused() (announced uint32, paused bool) {
	var followed uint32
	announcedErr := p.objects.ChangesAnnounced.Get(&announced)
	followedErr := p.objects.ChangesFollowed.Get(&followed)
	isUnknown := announcedErr != nil || followedErr != nil
	return announced, isUnknown || announced != followed
}

// Resume lets XDP go on, unless there has been another change since [Path.IsPaused] returned.
func (p *Path) Resume(announced uint32) error { return p.objects.ChangesFollowed.Set(announced) }
