package forward

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"
)

// AtomicAddr is an IP address that XDP and Go both write. It has the layout of struct address in
// bpf/src/ingress.h. If two IPv6 addresses are stored at once, a reader may get a half of each.
type AtomicAddr struct{ high, low atomic.Uint64 }

// Store replaces the address.
func (a *AtomicAddr) Store(addr netip.Addr) {
	octets := addr.As16()
	a.high.Store(binary.NativeEndian.Uint64(octets[:8]))
	a.low.Store(binary.NativeEndian.Uint64(octets[8:]))
}

// Load returns the address.
func (a *AtomicAddr) Load() netip.Addr {
	var octets [16]byte
	binary.NativeEndian.PutUint64(octets[:8], a.high.Load())
	binary.NativeEndian.PutUint64(octets[8:], a.low.Load())
	return netip.AddrFrom16(octets).Unmap()
}
