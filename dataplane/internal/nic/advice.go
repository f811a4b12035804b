package nic

import (
	"fmt"
	"strings"
	"unsafe"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// Settings is what an operator can change of a NIC with ethtool. What the driver does not tell is zero.
type Settings struct {
	Queues, MaxQueues int
	// Merging names the offloads that are on and merge received packets in hardware.
	Merging []string
	// LegacyReceive is a private flag of Intel's drivers, with which frames have no headroom.
	LegacyReceive bool
	// IgnoresPorts means that RSS leaves the UDP destination port out of its hash.
	IgnoresPorts bool
	ipv6         bool
}

// Settings reads the settings of a NIC. The hash is the one for UDP over IPv4, or over IPv6.
func (i *Inspector) Settings(n NIC, ipv6 bool) Settings {
	s := Settings{IgnoresPorts: hashIgnoresPorts(n.Name, ipv6), ipv6: ipv6}
	// A driver need not answer any of these.
	channels, _ := i.ethtool.GetChannels(n.Name)
	s.Queues = receiveQueues(channels)
	s.MaxQueues = maxQueues(channels)

	offloads, _ := i.ethtool.Features(n.Name)
	if offloads["rx-lro"] {
		s.Merging = append(s.Merging, "lro")
	}
	if offloads["rx-gro-hw"] {
		s.Merging = append(s.Merging, "rx-gro-hw")
	}

	flags, _ := i.ethtool.PrivFlags(n.Name)
	s.LegacyReceive = flags["legacy-rx"]
	return s
}

func maxQueues(channels ethtool.Channels) int { return int(max(channels.MaxCombined, channels.MaxRx)) }

func hashIgnoresPorts(name string, ipv6 bool) bool {
	const udp4, udp6, destinationPort = 2, 6, 1 << 7 // UDP_V4_FLOW, UDP_V6_FLOW, RXH_L4_B_2_3
	// It is struct ethtool_rxnfc.
	request := struct {
		command, flow uint32
		fields        uint64
		_             [176]byte
	}{command: unix.ETHTOOL_GRXFH, flow: udp4}
	if ipv6 {
		request.flow = udp6
	}
	err := callEthtool(name, unsafe.Pointer(&request))
	return err == nil && request.fields&destinationPort == 0
}

// Abilities describes what the driver can do with XDP.
func (n NIC) Abilities() string {
	switch {
	case n.err != nil:
		return fmt.Sprint("unknown: ", n.err)
	case !n.HasXDP() && n.reported:
		return "has no XDP"
	case !n.HasXDP():
		return "is not known to have XDP, and this kernel does not tell"
	case n.cannotRedirect() != nil:
		return "has XDP, but cannot redirect frames"
	}
	text := "receives and sends XDP frames"
	switch {
	case n.traits.neverTransmits:
		text = "receives XDP frames, but sends none"
	case n.Kind == route.KindVeth:
		text = "receives XDP frames, and sends them if its peer has GRO or a program"
	case !n.features.has(featureTransmit):
		text = "receives XDP frames, and sends them while it has a program"
	}
	if n.features.has(featureMultiBuffer) {
		text += "; takes jumbo frames"
	}
	if !n.reported {
		text += " (judged by its name)"
	}
	return text
}

// Change is something that an operator could do to a NIC.
type Change struct {
	Why, Command string
	// Blocks means that XDP will not work without it. MayBlock means that it depends on the driver.
	Blocks, MayBlock bool
}

// ChangesForProgram lists what stands in the way of attaching a program.
func (n NIC) ChangesForProgram(s Settings) (changes []Change) {
	if !n.HasXDP() || n.Native {
		return nil
	}
	if n.mayRefuseMTU() && n.Kind != route.KindVeth {
		changes = append(changes, Change{
			Why:      fmt.Sprintf("the driver may refuse XDP with MTU %d", n.MTU),
			Command:  fmt.Sprintf("ip link set %s mtu %d", n.Name, SafeMTU),
			MayBlock: true,
		})
	}
	if n.traits.refusesMerging && len(s.Merging) > 0 {
		changes = append(changes, Change{
			Why:     "the driver refuses XDP while it merges packets",
			Command: fmt.Sprintf("ethtool -K %s %s off", n.Name, strings.Join(s.Merging, " off ")),
			Blocks:  true,
		})
	}
	if n.traits.needsSpareChannels && 2*s.Queues > s.MaxQueues {
		changes = append(changes, Change{
			Why:     "the driver refuses XDP unless half of its channels are free",
			Command: fmt.Sprintf("ethtool -L %s combined %d", n.Name, s.MaxQueues/2),
			Blocks:  true,
		})
	}
	return changes
}

// ChangesForSending lists what stands in the way of sending, apart from a program.
func (n NIC) ChangesForSending(s Settings) []Change {
	if n.queues >= n.cpus {
		return nil
	}
	change := Change{Why: "the driver needs a queue for each CPU", Blocks: true}
	if s.MaxQueues >= n.cpus {
		change.Command = fmt.Sprintf("ethtool -L %s combined %d", n.Name, n.cpus)
	} else {
		change.Why += fmt.Sprintf(", and the NIC has at most %d for %d", s.MaxQueues, n.cpus)
	}
	return []Change{change}
}

// ChangesForReceiving lists what would make a NIC a better way in for MB2-U, apart from a program.
func (n NIC) ChangesForReceiving(s Settings) (changes []Change) {
	if s.LegacyReceive {
		changes = append(changes, Change{
			Why:     "with legacy-rx, frames have no headroom and cannot be redirected",
			Command: fmt.Sprintf("ethtool --set-priv-flags %s legacy-rx off", n.Name),
			Blocks:  true,
		})
	}
	useful := min(s.MaxQueues, onlineCPUs())
	canAddQueues := useful > 1 && n.Kind != route.KindVeth && !n.traits.needsSpareChannels
	if s.Queues == 1 && canAddQueues {
		changes = append(changes, Change{
			Why:     "with one queue, one CPU takes all MB2-U",
			Command: fmt.Sprintf("ethtool -L %s combined %d", n.Name, useful),
		})
	}
	if s.Queues > 1 && s.IgnoresPorts {
		flow := "udp4"
		if s.ipv6 {
			flow = "udp6"
		}
		changes = append(changes, Change{
			Why:     "RSS ignores UDP ports, so one CPU takes all bearers of a server",
			Command: fmt.Sprintf("ethtool -N %s rx-flow-hash %s sdfn", n.Name, flow),
		})
	}
	return changes
}
