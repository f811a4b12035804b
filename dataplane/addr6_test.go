package dataplane_test

import (
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// mb2u6 is the gateway's IPv6 address toward the AS.
var mb2u6 = addr("2001:db8:1::1")

// dualStackRig has a bearer with one tunnel, on a gateway with an IPv4 and an IPv6 MB2-U address.
type dualStackRig struct {
	*rig
	leg               dataplane.Leg
	receiver, sender6 *net.UDPConn
	// probes counts those that were sent.
	probes int
}

// newDualStackRig leaves it to the test to open the engine, and to put the bearer.
func newDualStackRig(t *testing.T, kind dataplane.Kind) *dualStackRig {
	r := &dualStackRig{rig: newRig(t, kind, false)}
	r.options.Addr6 = mb2u6
	r.sender6 = r.listen(r.as, netip.AddrPortFrom(mb2u6.Next(), 0))
	r.leg, r.receiver = r.tunnel(r.siteA, "198.51.100.2:6000")
	return r
}

func bothDualStackEngines(t *testing.T, test func(*dualStackRig)) {
	for _, kind := range []dataplane.Kind{dataplane.Socket, dataplane.XDP} {
		t.Run(string(kind), func(t *testing.T) {
			r := newDualStackRig(t, kind)
			r.open()
			r.put(r.leg)
			r.awaitLegs(1)
			test(r)
		})
	}
}

func (r *dualStackRig) sendTo(from *net.UDPConn, to netip.Addr, payload []byte) {
	r.Helper()
	_, err := from.WriteToUDPAddrPort(payload, netip.AddrPortFrom(to, port))
	check.OK(r, err)
}

// expectForwarded requires that a packet to an address is the next at the receiver.
func (r *dualStackRig) expectForwarded(from *net.UDPConn, to netip.Addr) {
	r.Helper()
	r.probes++
	r.sendTo(from, to, media.Voice(r.probes))
	r.expect(r.receiver, media.Voice(r.probes))
}

func (r *dualStackRig) expectBothForwarded() {
	r.Helper()
	r.expectForwarded(r.sender, r.options.Addr)
	r.expectForwarded(r.sender6, mb2u6)
}

// expectLeftToTheHost requires that another program can have the bearer's port at an address.
func (r *dualStackRig) expectLeftToTheHost(at netip.Addr) {
	r.Helper()
	other := r.listen(r.gateway, netip.AddrPortFrom(at, port))
	r.sendTo(r.sender6, at, []byte("for another program"))
	r.expect(other, []byte("for another program"))
	check.OK(r, other.Close())
}

// TS 29.468 5.3.2 has one BMSC-Port for the two BMSC-Addresses.
func TestOnePortTakesMediaAtBothAddresses(t *testing.T) {
	bothDualStackEngines(t, func(r *dualStackRig) {
		check.Equal(r, "the IPv6 address", r.engine.Addr6(), mb2u6)
		check.Equal(r, "the bearer listens there", r.engine.ListensAtAddr6(port), true)
		for range 10 {
			r.expectBothForwarded()
		}
		r.expectNoUserSpace()

		fragmented := media.Noise(arrivesInFragments, 1)
		r.sendTo(r.sender6, mb2u6, fragmented)
		r.expect(r.receiver, fragmented)
		check.Equal(r, "packets received", r.usage().Received.Packets, 21)
		r.expectNoMore(r.receiver)

		check.OK(r, r.engine.Remove(port))
		r.expectLeftToTheHost(mb2u6)
	})
}

func TestSendersAreCheckedAtBothAddresses(t *testing.T) {
	bothDualStackEngines(t, func(r *dualStackRig) {
		check.OK(r, r.as.AddAddr("eth0", prefix("2001:db8:1::4/64")))
		stranger := r.listen(r.as, addrPort("[2001:db8:1::4]:0"))
		r.sendTo(stranger, mb2u6, []byte("from a stranger"))
		r.expectDrops("sender_not_allowed", 1)
		r.expectBothForwarded()

		// A prefix of one IP version must admit nobody of the other, even if it has no bits to compare.
		b := bearer(r.leg)
		b.Senders = []netip.Prefix{prefix("0.0.0.0/0"), prefix("2001:db8:9::/48")}
		check.OK(r, r.engine.Put(port, b))
		r.sendTo(r.sender6, mb2u6, []byte("not of any IPv4 prefix"))
		r.expectDrops("sender_not_allowed", 2)

		b.Senders = []netip.Prefix{prefix("::/0")}
		check.OK(r, r.engine.Put(port, b))
		r.send([]byte("not of any IPv6 prefix"))
		r.expectDrops("sender_not_allowed", 3)
		r.expectForwarded(stranger, mb2u6)
		r.expectNoUserSpace()

		b.Senders = []netip.Prefix{prefix("0.0.0.0/0")}
		check.OK(r, r.engine.Put(port, b))
		r.sendTo(r.sender6, mb2u6, []byte("with no IPv6 sender listed"))
		r.expectDrops("sender_not_allowed", 4)
		r.expectNoMore(r.receiver)
	})
}

func TestBothAddressesShareOnePolicer(t *testing.T) {
	bothDualStackEngines(t, func(r *dualStackRig) {
		// The least burst, of 64 KiB, has room for 46 of these, and the rate adds one more in 11 s.
		const length, fitting = 1400, 46
		r.putWith(dataplane.Treatment{MaxBitrate: 1000, Burst: time.Second}, r.leg)
		payload := media.Noise(length, 1)
		for range fitting / 2 {
			r.send(payload)
			r.expect(r.receiver, payload)
			r.sendTo(r.sender6, mb2u6, payload)
			r.expect(r.receiver, payload)
		}
		for range 5 {
			r.send(payload)
			r.sendTo(r.sender6, mb2u6, payload)
		}
		check.Eventually(r, "the rest is dropped", func() bool { return r.drops("over_rate") >= 9 })
	})
}

func TestTheIPv6AddressChangesUnderABearer(t *testing.T) {
	bothDualStackEngines(t, func(r *dualStackRig) {
		next := addr("2001:db8:1::9")
		check.OK(r, r.engine.SetAddr6(next))
		check.Equal(r, "an address that the host lacks", r.engine.Addr6(), netip.Addr{})
		r.expectLeftToTheHost(mb2u6)
		r.expectForwarded(r.sender, r.options.Addr)

		check.OK(r, r.gateway.AddAddr("mb2", netip.PrefixFrom(next, 64)))
		check.Eventually(r, "the host has it", func() bool { return r.engine.Addr6() == next })
		r.expectForwarded(r.sender6, next)
		r.expectNoUserSpace()

		check.OK(r, r.engine.SetAddr6(netip.Addr{}))
		check.Equal(r, "the bearer listens at an IPv6 address", r.engine.ListensAtAddr6(port), false)
		r.expectLeftToTheHost(next)
		r.expectNoMore(r.receiver)
	})
}

func TestAPortThatIsTakenAtTheIPv6AddressStillServesIPv4(t *testing.T) {
	bothDualStackEngines(t, func(r *dualStackRig) {
		check.OK(r, r.engine.Remove(port))
		other := r.listen(r.gateway, netip.AddrPortFrom(mb2u6, port))
		r.put(r.leg)
		check.Equal(r, "the bearer listens at the IPv6 address", r.engine.ListensAtAddr6(port), false)
		r.sendTo(r.sender6, mb2u6, []byte("for another program"))
		r.expect(other, []byte("for another program"))
		r.expectForwarded(r.sender, r.options.Addr)
		check.Equal(r, "a change while the port is taken", r.engine.RetryAddr6(), false)

		check.OK(r, other.Close())
		check.Equal(r, "a change once it is free", r.engine.RetryAddr6(), true)
		check.Equal(r, "a further change", r.engine.RetryAddr6(), false)
		r.expectBothForwarded()
	})
}

func TestTheIPv6AddressMayBeOnAnotherInterface(t *testing.T) {
	bothDualStackEngines(t, func(r *dualStackRig) {
		onB := addr("2001:db8:b::1")
		check.OK(r, r.engine.SetAddr6(onB))
		b := bearer(r.leg)
		b.Senders = append(b.Senders, prefix("2001:db8:b::2/128"))
		check.OK(r, r.engine.Put(port, b))

		sender := r.listen(r.siteB, netip.AddrPortFrom(onB.Next(), 0))
		check.Eventually(r, "the engine's own path takes a packet", func() bool {
			r.expectForwarded(sender, onB)
			return r.stats().Packets[r.engine.Kind()].Received.Packets > 0
		})
		r.expectNoMore(r.receiver)
	})
}

func TestAnIncomingPolicyCoversTheIPv6Address(t *testing.T) {
	r := newDualStackRig(t, dataplane.XDP)
	r.open()
	r.put(r.leg)
	r.addPolicy("src 2001:db8:1::2 dst 2001:db8:1::1 proto 17 dir in" + withESP)
	r.awaitLegPaths("socket: an IPsec policy covers MB2-U from 2001:db8:1::2/128")
	r.sendTo(r.sender6, mb2u6, []byte("in the clear"))
	r.expectNoMore(r.receiver)
}

func TestPinsAreAdoptedWhateverTheIPv6Address(t *testing.T) {
	r := newDualStackRig(t, dataplane.XDP)
	r.usePins()
	restart := func(addr6 netip.Addr) {
		check.OK(t, r.engine.Close())
		r.options.Addr6 = addr6
		r.open()
		check.Equal(t, "the inherited ports", r.engine.Inherited(), []uint16{port})
	}
	r.options.Addr6 = netip.Addr{}
	r.open()
	r.put(r.leg)
	r.awaitLegs(1)

	restart(mb2u6)
	r.expectForwarded(r.sender, r.options.Addr)
	r.put(r.leg)
	r.awaitLegs(1)
	check.OK(t, r.engine.Close())
	r.expectBothForwarded()
	restart(mb2u6)
	r.expectBothForwarded()

	restart(netip.Addr{})
	r.expectForwarded(r.sender, r.options.Addr)
	r.expectLeftToTheHost(mb2u6)
}

// withoutDescriptors runs work while the process has no file descriptor left.
func withoutDescriptors(t *testing.T, work func() error) error {
	// No new descriptor can have a number from the limit on, and the files take the free ones below it.
	var limit unix.Rlimit
	check.OK(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	check.OK(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 256, Max: limit.Max}))
	var files []*os.File
	for range 256 {
		if file, err := os.Open(os.DevNull); err == nil {
			files = append(files, file)
		}
	}
	err := work()
	for _, file := range files {
		check.OK(t, file.Close())
	}
	check.OK(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit))
	return err
}

func TestARestoredBearerGetsADescriptorBeforeAnyIPv6Socket(t *testing.T) {
	r := newDualStackRig(t, dataplane.Socket)
	r.open()
	r.put(r.leg)

	// The engine's own work may close a socket just then, and a bearer that gets that descriptor takes no other.
	restored := uint16(port)
	for restored < port+5 && r.engine.ListensAtAddr6(port) {
		restored++
		check.OK(t, withoutDescriptors(t, func() error { return r.engine.Put(restored, bearer(r.leg)) }))
	}

	check.Equal(t, "the first bearer listens at the IPv6 address", r.engine.ListensAtAddr6(port), false)
	r.sendFrom(r.sender, restored, media.Voice(0))
	r.expect(r.receiver, media.Voice(0))
	r.expectForwarded(r.sender, r.options.Addr)
}

func TestTheDoctorExaminesTheIPv6Address(t *testing.T) {
	r := newDualStackRig(t, dataplane.XDP)
	examine := func() string {
		var report strings.Builder
		check.OK(t, dataplane.Doctor(&report, r.options, false, dataplane.Bearer{}))
		return report.String()
	}
	check.Contains(t, examine(), "MB2-U, IPv6  2001:db8:1::1, on mb2", "each of up to 100 bearers needs two")
	r.options.Addr6 = addr("2001:db8:1::9")
	check.Contains(t, examine(), "no interface has the address 2001:db8:1::9", "given only the IPv4 address")
}
