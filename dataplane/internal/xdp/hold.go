package xdp

import (
	"errors"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
)

// Filters returns the descriptors of the programs for the netlink sockets of routing and of
// IPsec. They hold XDP back as the kernel announces a change: see bpf/src/hold.h.
func (p *Path) Filters() (routing, ipsec int) {
	return p.objects.MsfLinkChanged.FD(), p.objects.MsfIpsecChanged.FD()
}

// WatchBonds names the bonds and slaves whose changes hold XDP back.
func (p *Path) WatchBonds(indexes []int) error {
	var links [bpf.MSFLimitMAX_BOND_LINKS]uint32
	for i, index := range indexes[:min(len(indexes), len(links))] {
		links[i] = uint32(index)
	}
	return p.objects.BondLinks.Set(links)
}

// Held reports whether XDP is held back, and returns the count to give to [Path.Release].
func (p *Path) Held() (announced uint32, held bool) {
	var followed uint32
	err := errors.Join(p.objects.ChangesAnnounced.Get(&announced), p.objects.ChangesFollowed.Get(&followed))
	return announced, err != nil || announced != followed
}

// Release lets XDP go on, unless there has been another change since [Path.Held] returned.
func (p *Path) Release(announced uint32) error { return p.objects.ChangesFollowed.Set(announced) }
