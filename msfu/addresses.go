package msfu

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// addressPatience covers a link that is flapping, or still coming up at boot.
const addressPatience = 10 * time.Second

// awaitAddresses waits a while for those that cannot be bound yet. Whatever binds one
// that stays away reports it.
func awaitAddresses(ctx context.Context, log *slog.Logger, addrs ...netip.Addr) {
	ctx, cancel := context.WithTimeout(ctx, addressPatience)
	defer cancel()
	for _, addr := range addrs {
		if !addr.IsValid() || !isMissing(addr) {
			continue
		}
		log.Warn("waiting for an address that this host does not have", "address", addr, "up_to", addressPatience)
		for isMissing(addr) {
			select {
			case <-time.After(50 * time.Millisecond):
			case <-ctx.Done():
				return
			}
		}
	}
}

func isMissing(addr netip.Addr) bool { return cannotBind(addr) && !isInVRF(addr) }

func cannotBind(addr netip.Addr) bool {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err == nil {
		_ = conn.Close() // Nothing was written.
	}
	return errors.Is(err, unix.EADDRNOTAVAIL)
}

// isInVRF reports whether an interface in a VRF has the address, which an ordinary socket cannot bind then.
func isInVRF(addr netip.Addr) bool {
	entries, _ := netlink.AddrList(nil, unix.AF_UNSPEC) // What is missed now is found at the next try.
	for _, entry := range entries {
		if !entry.IP.Equal(addr.AsSlice()) || entry.Flags&unix.IFA_F_TENTATIVE != 0 {
			continue
		}
		link, err := netlink.LinkByIndex(entry.LinkIndex)
		if err != nil {
			continue
		}
		_, isSlave := link.Attrs().Slave.(*netlink.VrfSlave)
		if isSlave || link.Type() == "vrf" {
			return true
		}
	}
	return false
}

// watchAddress calls gone each time that the floating address is removed by something else,
// as an IPv6 one is when its link goes down. It returns when ctx is done.
func watchAddress(ctx context.Context, p *plane, gone func()) {
	for was := false; ; {
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return
		}
		lost := p.lost()
		if lost && !was {
			gone()
		}
		was = lost
	}
}
