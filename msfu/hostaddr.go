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

	"github.com/msf-gateway/msf/internal/backoff"
)

const (
	// addressTimeout covers a link that is flapping, or still coming up at boot.
	addressTimeout      = 10 * time.Second
	addressPollInterval = 50 * time.Millisecond
)

// awaitAddresses waits up to addressTimeout for the host to have these addresses. It returns no
// error, since whatever then fails to bind an address reports that.
func awaitAddresses(ctx context.Context, log *slog.Logger, addrs ...netip.Addr) {
	ctx, cancel := context.WithTimeout(ctx, addressTimeout)
	defer cancel()

	for _, addr := range addrs {
		if !addr.IsValid() || !isMissing(addr) {
			continue
		}
		log.Warn("waiting for an address that this host does not have", "address", addr, "up_to", addressTimeout)
		for isMissing(addr) {
			if !backoff.Sleep(ctx, addressPollInterval) {
				return
			}
		}
	}
}

func isMissing(addr netip.Addr) bool { return cannotBind(addr) && !isInVRF(addr) }

func cannotBind(addr netip.Addr) bool {
	anyPort := netip.AddrPortFrom(addr, 0)
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(anyPort))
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
