package e2e

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

var (
	faultCount = flag.Int("faults", 16, "how many faults each of TestFaults… does; 16 is one of each kind")
	faultSeed  = flag.Uint64("seed", 1, "their seed; with an odd one, the core issues the TMGIs")
)

// chaos is one run of the fault suite.
type chaos struct {
	*signalling
	core   *lab.FiveG
	voices *voices
	rounds []round
}

// round is one or two faults at once, until all is well again.
type round struct {
	names      []string
	from, to   time.Time
	losesMedia bool
}

func TestFaultsInACluster(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 3, Users: 3, Spares: 1})
	// More than half last longer than the lease, and a quarter longer than a spare waits.
	s.suffer(5*time.Second, s.faults)
}

func TestFaultsOnOneMachine(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 1})
	s.Set("state.etcd", "null")
	s.suffer(100*time.Millisecond, func(*rand.Rand, *lab.Machine, netip.Addr) []fault {
		control := s.kill("kill msfc", s.Controls[0])
		user := s.kill("kill msfu", s.Users[0])
		return []fault{control, user, both("kill both", control, user)}
	})
}

// faultKinds returns one fault of each kind.
type faultKinds func(r *rand.Rand, leader *lab.Machine, core netip.Addr) []fault

// suffer does faults of up to some length under signalling and media, and checks all that came of it.
func (s *site) suffer(longest time.Duration, kinds faultKinds) {
	t := s.TB
	core, err := s.AddCore(standin.Options{Silent: true, Quirks: standin.Quirks{ForeignTMGIs: true, FreeInUse: true}})
	check.OK(t, err)
	s.Set("pfcp.give_up", "off")
	if *faultSeed%2 == 1 {
		s.Set("tmgi.source", "core")
	}
	s.start()
	c := &chaos{signalling: s.signalling(), core: core, voices: s.voices(4)}

	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	load.Go(func() { c.voices.talk(ctx, s) })
	for i := range uint64(callers) {
		load.Go(func() { c.call(ctx, rand.New(rand.NewPCG(*faultSeed, 1+i))) })
	}
	c.torment(rand.New(rand.NewPCG(*faultSeed, 0)), *faultCount, longest, kinds)
	stop()
	load.Wait()

	c.checkMedia()
	c.checkAgreement()
	checkHistories(t, c.histories)
	check.Equal(t, "restart counters", len(c.counters), 1)
	check.Equal(t, "events", len(c.news), 0)
	t.Logf("seed %d: %d faults in %s; %d TMGIs; answers %v", *faultSeed, *faultCount, time.Since(c.began).Round(time.Second), len(c.histories), c.verdicts)
	if c.verdicts[succeeded] < *faultCount {
		t.Error("too few requests succeeded for the history to show anything")
	}
}

// torment does each kind of fault as often as the others, in a seeded order, and two at a
// time if they have different victims.
func (c *chaos) torment(r *rand.Rand, count int, longest time.Duration, all faultKinds) {
	var deck []int
	for count > 0 {
		kinds := all(r, c.leader(c.Users...), c.core.CoreHost.Addr)
		now := round{from: time.Now()}
		victims := map[*netlab.Host]bool{}
		var chosen []fault
		for n := 1 + r.IntN(2); n > 0 && count > 0; n, count = n-1, count-1 {
			if len(deck) == 0 {
				deck = r.Perm(len(kinds))
			}
			f := kinds[deck[0]]
			if slices.ContainsFunc(f.victims, func(h *netlab.Host) bool { return victims[h] }) {
				break
			}
			for _, h := range f.victims {
				victims[h] = true
			}
			deck = deck[1:]
			chosen = append(chosen, f)
			now.names = append(now.names, f.name)
			now.losesMedia = now.losesMedia || f.losesMedia
		}
		length := time.Duration(r.Int64N(int64(longest)))
		c.Logf("for %s: %q", length.Round(time.Millisecond), now.names)
		for _, f := range chosen {
			check.OK(c, f.do())
		}
		time.Sleep(length)
		for _, f := range chosen {
			check.OK(c, f.undo())
		}
		check.OK(c, c.Etcd.Await(c.Context()))
		if now.losesMedia {
			c.voices.await(c)
		}
		now.to = time.Now()
		c.rounds = append(c.rounds, now)
		time.Sleep(time.Duration(r.Int64N(int64(500 * time.Millisecond))))
	}
}

// checkMedia allows loss only where the machine that carried the media was gone.
func (c *chaos) checkMedia() {
	c.voices.receiver.Await(c.Context(), len(c.voices.sent), time.Second)
	excused := 0
	blamed := map[string]int{}
	for _, at := range c.voices.missing() {
		i := max(slices.IndexFunc(append(slices.Clip(c.rounds), round{from: time.Now()}), func(r round) bool { return r.from.After(at.Add(50 * time.Millisecond)) })-1, 0)
		r := c.rounds[i]
		if r.losesMedia && at.Before(r.to) {
			excused++
		} else {
			blamed[fmt.Sprintf("%q at %s", r.names, r.from.Format(time.TimeOnly))]++
		}
	}
	check.Equal(c, "packets lost by other faults", blamed, map[string]int{})
	c.Logf("%d packets sent; %d lost while their machine was off", len(c.voices.sent), excused)
	check.OK(c, c.voices.receiver.Close())
}

// checkAgreement has a new leader read the store, and holds that against the answers, the
// user planes and the core. Then it releases everything.
func (c *chaos) checkAgreement() {
	check.OK(c, c.leader(c.Users...).Stop())
	leader := c.start()
	var bearers []api.Bearer
	var tmgis []api.TMGI
	check.Eventually(c, "nothing is half made", func() bool {
		bearers, tmgis = list[api.Bearer](c, leader, "bearers"), list[api.TMGI](c, leader, "tmgis")
		return !slices.ContainsFunc(bearers, func(b api.Bearer) bool { return b.State != "active" }) &&
			!slices.ContainsFunc(tmgis, func(t api.TMGI) bool { return t.State == "ending" })
	})
	c.audit(tmgis, bearers)
	c.holds(len(bearers))
	ports := map[netip.AddrPort]bool{}
	for _, b := range bearers {
		ports[b.Address] = true
		c.carries(b.Address)
	}
	check.Equal(c, "ports", len(ports), len(bearers))

	tunnels := map[netip.AddrPort]bool{}
	for _, session := range c.core.Sessions() {
		tunnels[session.Ingress] = true
	}
	claimed := 0
	for _, b := range bearers {
		leg := b.Legs[1]
		if leg.State == "up" && !tunnels[leg.Tunnel] {
			c.Errorf("the core has no session for %s", b.TMGI)
		} else if leg.State == "up" || leg.State == "stale" {
			claimed++
		}
	}
	orphans := len(tunnels) - claimed

	_, err := c.as.Do(c.Context(), mb2.Request{Deallocation: &mb2.Deallocation{}})
	check.OK(c, err)
	c.holds(0)
	check.Eventually(c, "all is released", func() bool { return len(list[api.TMGI](c, leader, "tmgis")) == 0 })
	check.Equal(c, "sessions left in the core", len(c.core.Sessions()), orphans)
	// The core's API cannot find a session whose answer was not stored, so a create that is under
	// way as the leader or the path to the core fails leaves one behind.
	c.Logf("%d bearers agree; %d of %d sessions are orphans in the core", len(bearers), orphans, c.core.Calls()["create"])
	if orphans > len(c.rounds) {
		c.Errorf("%d orphans are too many for %d rounds", orphans, len(c.rounds))
	}
	check.Equal(c, "what the core found wrong", c.core.Mistakes(), nil)
}

// audit ends each history with what the gateway holds.
func (c *chaos) audit(tmgis []api.TMGI, bearers []api.Bearer) {
	seen := map[tmgimap.TMGI]step{}
	called := time.Since(c.began)
	for _, t := range tmgis {
		seen[t.TMGI] = step{verb: audit, tmgi: t.TMGI, verdict: noBearer}
	}
	for _, b := range bearers {
		seen[b.TMGI] = step{verb: audit, tmgi: b.TMGI, verdict: succeeded, flow: b.Flow, address: b.Address}
	}
	for _, b := range c.voices.bearers {
		check.Equal(c, "a voice's address", seen[b.TMGI].address, b.Address)
		delete(seen, b.TMGI)
	}
	for _, tmgi := range slices.Collect(maps.Keys(c.histories)) {
		s, held := seen[tmgi]
		delete(seen, tmgi)
		if !held {
			s = step{verb: audit, tmgi: tmgi, verdict: noSuchTMGI}
		}
		c.record(s, called)
	}
	if len(seen) > c.strays {
		c.Errorf("%d TMGIs are held that nobody was given, and only %d answers were lost", len(seen), c.strays)
	}
}

// holds waits until the user planes have just so many bearers between them.
func (s *site) holds(bearers int) {
	s.Helper()
	check.Eventually(s, fmt.Sprint("the user planes hold ", bearers), func() bool {
		sum := 0
		for _, m := range s.Users {
			sum += int(check.Must(m.Metrics(s.Context()))["msfu_bearers"])
		}
		return sum == bearers
	})
}
