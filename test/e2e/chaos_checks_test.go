package e2e

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

// checkMedia allows loss only where the machine that carried the media was off.
func (run *chaosRun) checkMedia() {
	sent := run.calls.packetsSent()
	run.calls.receiver.Await(run.Context(), sent, time.Second)

	var lostWhileOff int
	lostOtherwise := map[string]int{}
	for _, sentAt := range run.calls.missing(0, sent) {
		round := run.roundThatHit(sentAt)
		if round.losesMedia && sentAt.Before(round.end) {
			lostWhileOff++
		} else {
			lostOtherwise[fmt.Sprintf("%q at %s", round.names, round.start.Format(time.TimeOnly))]++
		}
	}
	check.Equal(run, "packets lost by other faults", lostOtherwise, map[string]int{})
	run.Logf("%d packets sent; %d lost while their machine was off", sent, lostWhileOff)
	check.OK(run, run.calls.receiver.Close())
}

// roundThatHit returns the last round that began before a packet had crossed the gateway.
func (run *chaosRun) roundThatHit(sentAt time.Time) faultRound {
	const timeInFlight = 50 * time.Millisecond
	for _, round := range slices.Backward(run.rounds) {
		if !round.start.After(sentAt.Add(timeInFlight)) {
			return round
		}
	}
	return run.rounds[0]
}

// checkFinalState has a new leader read the store, and compares that with the answers, the
// user planes and the core. Then it releases everything.
func (run *chaosRun) checkFinalState() {
	check.OK(run, run.awaitLeader(run.Users...).Stop())
	leader := run.start()
	tmgis, bearers := run.awaitStableState(leader)

	run.recordFinalState(tmgis, bearers)
	run.checkUserPlanes(bearers)
	orphans := run.countOrphanSessions(bearers)

	run.ask(deallocationRequest())
	run.awaitBearers(0)
	poll(run, "all is released", func() bool {
		return len(list[api.TMGI](run, leader.Daemon, "tmgis")) == 0
	})
	check.Equal(run, "sessions left in the core", len(run.core.Sessions()), orphans)

	// The core's API cannot find a session whose answer was not stored, so a create that is under
	// way as the leader or the path to the core fails leaves one behind.
	creates := run.core.Calls()["create"]
	run.Logf("%d bearers agree; %d of %d sessions are orphans in the core", len(bearers), orphans, creates)
	if orphans > len(run.rounds) {
		run.Errorf("%d orphans are too many for %d rounds", orphans, len(run.rounds))
	}
	check.Equal(run, "what the core found wrong", run.core.Mistakes(), nil)
}

// awaitStableState returns what the leader holds, once nothing is starting or ending.
func (run *chaosRun) awaitStableState(leader *lab.Machine) (tmgis []api.TMGI, bearers []api.Bearer) {
	isNotActive := func(bearer api.Bearer) bool { return bearer.State != "active" }
	isEnding := func(tmgi api.TMGI) bool { return tmgi.State == "ending" }
	poll(run, "nothing is starting or ending", func() bool {
		bearers = list[api.Bearer](run, leader.Daemon, "bearers")
		tmgis = list[api.TMGI](run, leader.Daemon, "tmgis")
		return !slices.ContainsFunc(bearers, isNotActive) && !slices.ContainsFunc(tmgis, isEnding)
	})
	return tmgis, bearers
}

// recordFinalState ends the history of each TMGI with what the gateway holds.
func (run *chaosRun) recordFinalState(tmgis []api.TMGI, bearers []api.Bearer) {
	calledAt := run.load.elapsed()
	held := map[tmgimap.TMGI]exchange{}
	for _, item := range tmgis {
		held[item.TMGI] = exchange{operation: audit, tmgi: item.TMGI, outcome: noBearer}
	}
	for _, bearer := range bearers {
		held[bearer.TMGI] = exchange{
			operation: audit, tmgi: bearer.TMGI, outcome: succeeded, flow: bearer.Flow, address: bearer.Address,
		}
	}

	for _, bearer := range run.calls.bearers {
		check.Equal(run, "the address of a call", held[bearer.TMGI].address, bearer.Address)
		delete(held, bearer.TMGI)
	}
	for _, tmgi := range slices.Collect(maps.Keys(run.load.histories)) {
		last, isHeld := held[tmgi]
		if !isHeld {
			last = exchange{operation: audit, tmgi: tmgi, outcome: noSuchTMGI}
		}
		run.load.record(last, calledAt)
		delete(held, tmgi)
	}

	unanswered := run.load.unansweredAllocations
	if len(held) > unanswered {
		run.Errorf("%d TMGIs are held that nobody was given, and only %d answers were lost", len(held), unanswered)
	}
}

// checkUserPlanes checks that each bearer has a port of its own and carries voice, and that there are no others.
func (run *chaosRun) checkUserPlanes(bearers []api.Bearer) {
	run.awaitBearers(len(bearers))
	ports := map[netip.AddrPort]bool{}
	for _, bearer := range bearers {
		ports[bearer.Address] = true
		run.expectVoiceAtSiteA(bearer.Address)
	}
	check.Equal(run, "ports", len(ports), len(bearers))
}

// countOrphanSessions returns how many of the core's sessions belong to no bearer. It also
// checks that each leg which is up has its session.
func (run *chaosRun) countOrphanSessions(bearers []api.Bearer) int {
	tunnels := map[netip.AddrPort]bool{}
	for _, session := range run.core.Sessions() {
		tunnels[session.Ingress] = true
	}

	var inUse int
	for _, bearer := range bearers {
		coreLeg := bearer.Legs[1]
		switch {
		case coreLeg.State == "up" && !tunnels[coreLeg.Tunnel]:
			run.Errorf("the core has no session for %s", bearer.TMGI)
		case coreLeg.State == "up" || coreLeg.State == "stale":
			inUse++
		}
	}
	return len(tunnels) - inUse
}
