package netlab

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
)

const bridgeName = "bridge"

// Switch joins hosts on one Ethernet segment.
type Switch struct {
	*Host
	ports map[*Host]string
}

// NewSwitch returns a switch with nothing plugged in.
func NewSwitch() (*Switch, error) {
	h, err := NewHost()
	if err != nil {
		return nil, err
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = bridgeName
	if err = h.Netlink.LinkAdd(bridge); err == nil {
		err = h.SetUp(bridgeName, true)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("make a bridge: %w", err), h.Close())
	}
	return &Switch{Host: h, ports: map[*Host]string{}}, nil
}

// Plug gives a host a link to the switch.
func (s *Switch) Plug(end End) error {
	port := fmt.Sprint("port", len(s.ports))
	s.ports[end.Host] = port
	if err := Connect(end, End{Host: s.Host, Name: port}); err != nil {
		return err
	}
	return s.SetForwarding(end.Host, true)
}

// SetForwarding lets a host's frames through, or not. Its link keeps its carrier.
func (s *Switch) SetForwarding(h *Host, on bool) error {
	return s.OnLink(bridgeName, func(bridge netlink.Link) error {
		return s.OnLink(s.ports[h], func(port netlink.Link) error {
			if !on {
				return s.Netlink.LinkSetNoMaster(port)
			}
			return s.Netlink.LinkSetMaster(port, bridge)
		})
	})
}

// DropTraffic has nftables drop all that the host's kernel exchanges with some IPv4 addresses.
// Each call replaces the addresses of the one before. What XDP forwards is not affected.
func (h *Host) DropTraffic(addrs ...netip.Addr) error {
	script := "flush ruleset\nadd table ip lab\n"
	for hook, field := range map[string]string{"input": "saddr", "output": "daddr"} {
		script += fmt.Sprintf("add chain ip lab %[1]s { type filter hook %[1]s priority 0; }\n", hook)
		for _, addr := range addrs {
			script += fmt.Sprintf("add rule ip lab %s ip %s %s drop\n", hook, field, addr)
		}
	}
	return h.LoadRules(script)
}
