package dataplane_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

const noRoute = "no route"

// wayOfASocket asks the kernel itself: it sends what a leg would, from an ordinary socket.
func (r *rig) wayOfASocket(end farEnd, dscp uint8) string {
	r.Helper()
	source := netip.IPv4Unspecified()
	level := unix.SOL_IP
	option := unix.IP_TOS
	if end.leg.Tunnel.Addr().Is6() {
		source = netip.IPv6Unspecified()
		level = unix.SOL_IPV6
		option = unix.IPV6_TCLASS
	}
	if end.leg.Source.IsValid() {
		source = end.leg.Source
	}
	conn := check.Must(r.gateway.ListenUDP(netip.AddrPortFrom(source, 0)))
	defer conn.Close()
	check.OK(r, check.Must(conn.SyscallConn()).Control(func(fd uintptr) {
		check.OK(r, unix.SetsockoptInt(int(fd), level, option, int(dscp)<<2))
	}))
	if _, err := conn.WriteToUDPAddrPort([]byte("plain"), end.leg.Tunnel); err != nil {
		return noRoute
	}
	site, from := r.arrival(end)
	return fmt.Sprint(site, " ", from.Addr())
}

// wayOfALeg returns the same for a bearer's only leg.
func (r *rig) wayOfALeg(at uint16, end farEnd) string {
	r.Helper()
	if len(r.engine.Down(at)) > 0 {
		return noRoute
	}
	r.sendFrom(r.sender, at, media.Voice(1))
	site, from := r.arrival(end)
	return fmt.Sprint(site, " ", from.Addr())
}

func pick[T string | uint8 | netip.Addr | family](random *rand.Rand, choices ...T) T {
	return choices[random.IntN(len(choices))]
}

// The rules and the legs draw on the same few values, so that they meet often.
const firstRandomPort, randomPorts = 4100, 6

func randomRule(random *rand.Rand, f family) string {
	first := firstRandomPort + random.IntN(randomPorts)
	selectors := []string{
		fmt.Sprint("from ", pick(random, f.service, f.viaA.Prev(), f.viaB.Prev())),
		fmt.Sprint("to ", pick(random, f.far, f.far, f.far.Next())),
		"ipproto " + pick(random, "17", "17", "6"),
		fmt.Sprint("dport ", pick(random, fmt.Sprint(first), fmt.Sprint(first, "-", first+1+random.IntN(3)))),
		"sport " + pick(random, "1024-65534", "1-1023"),
		"tos " + pick(random, "0x08", "0x10", "0x18"),
		pick(random, "uidrange 0-0", "uidrange 1000-2000", "fwmark 7", "iif lo"),
	}
	words := []string{pick(random, "", "", "", "not")}
	for _, i := range random.Perm(len(selectors))[:1+random.IntN(2)] {
		words = append(words, selectors[i])
	}
	action := fmt.Sprint("table ", 101+random.IntN(3))
	if random.IntN(8) == 0 {
		action += " suppress_prefixlength 0"
	}
	return strings.Join(append(words, action), " ")
}

// randomRoute returns "" for a table that is to have none.
func randomRoute(random *rand.Rand, f family, table string) string {
	to := fmt.Sprint(f.far, " table ", table)
	via := fmt.Sprint("via ", pick(random, f.viaA, f.viaB))
	return pick(random,
		"", "unreachable "+to,
		to+" "+via, to+" "+via,
		fmt.Sprint(netip.PrefixFrom(f.far, f.far.BitLen()-8).Masked(), " table ", table, " ", via),
		fmt.Sprint(to, " ", via, " src ", f.service),
		fmt.Sprint(to, " nexthop via ", f.viaA, " nexthop via ", f.viaB),
	)
}

// randomRouting returns commands for "ip", and those that undo them.
func randomRouting(random *rand.Rand) (script, undo string) {
	for _, f := range families {
		for _, table := range []string{"main", "101", "102", "103"} {
			route := randomRoute(random, f, table)
			if route != "" {
				script += fmt.Sprintln("ip route add", route)
				undo += fmt.Sprintln("ip route del", route)
			}
		}
		for priority := range 1 + random.IntN(4) {
			script += fmt.Sprintln("ip", f.flag, "rule add priority", 100+priority, randomRule(random, f))
			undo += fmt.Sprintln("ip", f.flag, "rule del priority", 100+priority)
		}
	}
	return script, undo
}

// Each engine has its own MB2-U port range, so both run at once, and the routing changes under their bearers.
func TestBothEnginesRouteAsASocketDoes(t *testing.T) {
	const seeds, legs, socketPort = 25, 12, port + 100
	inXDP := newRig(t, dataplane.XDP, false)
	inXDP.open()
	bySockets := *inXDP
	bySockets.options.Kind = dataplane.Socket
	bySockets.options.Ports = [2]uint16{socketPort, socketPort + 99}
	bySockets.open()
	ends := map[family][]farEnd{}
	for _, f := range families {
		inXDP.addFarHost(f)
		for n := range uint16(randomPorts) {
			ends[f] = append(ends[f], inXDP.farEnd(f, firstRandomPort+n))
		}
	}
	var chosen [legs]farEnd
	var dscps [legs]uint8
	seen := map[string]int{}
	for seed := range uint64(seeds) {
		random := rand.New(rand.NewPCG(seed, 15))
		script, undo := randomRouting(random)
		func() {
			defer inXDP.run(inXDP.gateway, undo)
			inXDP.run(inXDP.gateway, script)
			for n := range uint16(legs) {
				// Half of the bearers are older than the rules.
				if seed > 0 && n%2 == uint16(seed%2) {
					continue
				}
				f := pick(random, families...)
				chosen[n], dscps[n] = ends[f][random.IntN(randomPorts)], pick[uint8](random, 0, 2, 4, 6, 46)
				chosen[n].leg.Source = pick(random, netip.Addr{}, netip.Addr{}, f.service, f.viaB.Prev())
				b := bearer(chosen[n].leg)
				b.Marked = true
				b.DSCP = dscps[n]
				check.OK(t, inXDP.engine.Put(port+n, b))
				check.OK(t, bySockets.engine.Put(socketPort+n, b))
			}
			check.Eventually(t, "no leg is left to sockets", func() bool { return inXDP.stats().Legs[dataplane.Socket] == 0 })
			for n := range uint16(legs) {
				want := inXDP.wayOfASocket(chosen[n], dscps[n])
				seen[want]++
				got := []string{inXDP.wayOfALeg(port+n, chosen[n]), bySockets.wayOfALeg(socketPort+n, chosen[n])}
				leg := chosen[n].leg
				what := fmt.Sprintf("seed %d: XDP and sockets, to %s from %s with DSCP %d, after\n%s", seed, leg.Tunnel, leg.Source, dscps[n], script)
				check.Equal(t, what, got, []string{want, want})
			}
		}()
	}
	t.Log("the ways taken:", seen)
	check.Equal(t, "the seeds gave many different ways", len(seen) >= 10 && seen[noRoute] < seeds*legs/2, true)
	check.Equal(t, "the copies that XDP's sockets sent", inXDP.stats().Packets[dataplane.Socket].Sent.Packets, 0)
}
