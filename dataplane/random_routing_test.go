package dataplane_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

const noRoute = "no route"

// routeOfSocket asks the kernel itself: it sends what a leg would, from an ordinary socket.
func (r *rig) routeOfSocket(end farEnd, dscp uint8) string {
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

// routeOfLeg returns the same for a bearer's only leg.
func (r *rig) routeOfLeg(at uint16, end farEnd) string {
	r.Helper()
	if len(r.engine.Down(at)) > 0 {
		return noRoute
	}
	r.sendFrom(r.sender, at, media.Voice(1))
	site, from := r.arrival(end)
	return fmt.Sprint(site, " ", from.Addr())
}

func pick[T comparable](random *rand.Rand, choices ...T) T {
	return choices[random.IntN(len(choices))]
}

// The rules and the legs use the same few values, so that they meet often.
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

// randomRouting returns lines for "ip -batch" that add routes and rules of one family, and lines that undo them.
func randomRouting(random *rand.Rand, f family) (batch, undo string) {
	for _, table := range []string{"main", "101", "102", "103"} {
		route := randomRoute(random, f, table)
		if route != "" {
			batch += fmt.Sprintln("route add", route)
			undo += fmt.Sprintln("route del", route)
		}
	}
	for priority := range 1 + random.IntN(4) {
		batch += fmt.Sprintln("rule add priority", 100+priority, randomRule(random, f))
		undo += fmt.Sprintln("rule del priority", 100+priority)
	}
	return batch, undo
}

// runBatch runs ip once for many lines, since to start a program is slow in a virtual machine.
func (t *routingTrial) runBatch(f family, lines string) {
	r := t.inXDP
	r.Helper()
	check.OK(r, os.WriteFile(t.batchFile, []byte(lines), 0o600))
	r.run(r.gateway, "ip "+f.flag+" -batch "+t.batchFile)
}

const randomLegs = 12

// routingTrial has the same bearers, each with one leg, in both engines. Each engine has its
// own range of MB2-U ports, so both run at once.
type routingTrial struct {
	inXDP, bySockets *rig
	ends             map[family][]farEnd
	chosen           [randomLegs]farEnd
	dscps            [randomLegs]uint8
	// routesTaken counts how often each site and source came up.
	routesTaken map[string]int
	batchFile   string
}

// The routing changes under the bearers.
func TestBothEnginesRouteAsASocketDoes(t *testing.T) {
	const seeds = 25
	inXDP := newRig(t, dataplane.XDP, false)
	inXDP.open()
	bySockets := *inXDP
	bySockets.options.Kind = dataplane.Socket
	bySockets.options.Ports = [2]uint16{port + 100, port + 199}
	bySockets.open()

	trial := routingTrial{
		inXDP:       inXDP,
		bySockets:   &bySockets,
		ends:        map[family][]farEnd{},
		routesTaken: map[string]int{},
		batchFile:   filepath.Join(t.TempDir(), "batch"),
	}
	for _, f := range families {
		inXDP.addFarHost(f)
		for n := range uint16(randomPorts) {
			trial.ends[f] = append(trial.ends[f], inXDP.farEnd(f, firstRandomPort+n))
		}
	}
	for seed := range uint64(seeds) {
		trial.run(seed)
	}

	t.Log("the routes taken:", trial.routesTaken)
	check.Equal(t, "the seeds gave many different routes", len(trial.routesTaken) >= 10, true)
	check.Equal(t, "most legs had a route", trial.routesTaken[noRoute] < seeds*randomLegs/2, true)
	check.Equal(t, "the copies that XDP's sockets sent", inXDP.stats().Packets[dataplane.Socket].Sent.Packets, 0)
}

// run sets up the routing of one seed, and compares the route of each leg with that of a socket.
func (t *routingTrial) run(seed uint64) {
	r := t.inXDP
	random := rand.New(rand.NewPCG(seed, 15))
	var script string
	for _, f := range families {
		batch, undo := randomRouting(random, f)
		defer t.runBatch(f, undo)
		t.runBatch(f, batch)
		script += "ip " + f.flag + " -batch:\n" + batch
	}

	for n := range uint16(randomLegs) {
		// Half of the bearers are older than the rules.
		isKept := seed > 0 && n%2 == uint16(seed%2)
		if !isKept {
			t.putRandomBearer(random, n)
		}
	}
	check.Eventually(r, "no leg is left to sockets", func() bool { return r.stats().Legs[dataplane.Socket] == 0 })

	for n := range uint16(randomLegs) {
		end := t.chosen[n]
		want := r.routeOfSocket(end, t.dscps[n])
		t.routesTaken[want]++
		for _, engine := range []*rig{t.inXDP, t.bySockets} {
			what := fmt.Sprintf("seed %d: engine %s, to %s from %s with DSCP %d, after\n%s",
				seed, engine.options.Kind, end.leg.Tunnel, end.leg.Source, t.dscps[n], script)
			check.Equal(r, what, engine.routeOfLeg(engine.options.Ports[0]+n, end), want)
		}
	}
}

func (t *routingTrial) putRandomBearer(random *rand.Rand, n uint16) {
	f := pick(random, families...)
	t.chosen[n] = t.ends[f][random.IntN(randomPorts)]
	t.dscps[n] = pick[uint8](random, 0, 2, 4, 6, 46)
	t.chosen[n].leg.Source = pick(random, netip.Addr{}, netip.Addr{}, f.service, f.viaB.Prev())

	b := bearer(t.chosen[n].leg)
	b.Marked = true
	b.DSCP = t.dscps[n]
	for _, r := range []*rig{t.inXDP, t.bySockets} {
		check.OK(r, r.engine.Put(r.options.Ports[0]+n, b))
	}
}
