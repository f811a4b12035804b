package demo

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/test/lab"
)

// sharedBearer is a run of [Coordination].
type sharedBearer struct {
	*call
	*lab.Coordination
	// tmgi is that of the bearer which the controller lends.
	tmgi    string
	talkers map[*lab.Phone]*lab.Talker
}

func (c *call) runCoordination(ctx context.Context) error {
	servers, err := c.AddCoordination()
	if err != nil {
		return err
	}
	s := &sharedBearer{call: c, Coordination: servers, talkers: map[*lab.Phone]*lab.Talker{}}
	return runSteps(ctx,
		c.Start, servers.Start, s.discover, s.awaitKeys, s.reserve, s.forgeUnmap,
		s.overfill, s.freeCapacity, s.release, s.checkReception)
}

func (s *sharedBearer) phones() []*lab.Phone { return []*lab.Phone{s.Police, s.Fire, s.Medic} }

// awaitBearers waits until the gateway has so many bearers. It does not rely on what the servers say.
func (s *sharedBearer) awaitBearers(ctx context.Context, want float64) error {
	return s.MSFU.AwaitMetric(ctx, "msfu_bearers", want)
}

// awaitController waits until a condition holds for what the controller lends.
func (s *sharedBearer) awaitController(
	ctx context.Context, what string, holds func(lab.CoordinationState) bool,
) (lab.CoordinationState, error) {
	return lab.Until(ctx, s.Controller, "/api/v1/coordination", what, holds)
}

// bearerKind tells the bearer that the controller lends from any other.
type bearerKind bool

const (
	shared  bearerKind = true
	private bearerKind = false
)

// talkOn starts a phone's group talking, if it is silent. It waits until the phone has heard the
// group on a bearer of the given kind for a while, and returns that bearer's name.
func (s *sharedBearer) talkOn(ctx context.Context, kind bearerKind, server *lab.Daemon, p *lab.Phone) (string, error) {
	if s.talkers[p] == nil {
		s.talkers[p] = s.Talk(ctx, p)
	}
	isMapped := func(state lab.ServerState) bool {
		_, tmgi := state.Carrier(p.Name)
		if kind == shared {
			return tmgi == s.tmgi
		}
		return tmgi != "" && tmgi != s.tmgi
	}
	state, err := lab.Until(ctx, server, "/api/v1/state", p.Name+" is on its bearer", isMapped)
	if err != nil {
		return "", err
	}
	name, _ := state.Carrier(p.Name)

	before, err := p.State(ctx)
	if err != nil {
		return name, err
	}
	hears := func(now lab.PhoneState) bool { return now.Heard[p.Name].Bearer >= before.Heard[p.Name].Bearer+10 }
	_, err = lab.Until(ctx, p.Daemon, "/api/v1/state", p.Name+" hears its bearer", hears)
	return name, err
}

func (s *sharedBearer) discover(ctx context.Context) error {
	s.printf("gateway", "msfc (pid %d) and msfu (pid %d) send bearers to a cell; it and the key server are stand-ins",
		s.MSFC.Process.Pid, s.MSFU.Process.Pid)
	isBorrowed := func(state lab.CoordinationState) bool {
		return len(state.Lent) == 1 && len(state.Lent[0].Reservations) == 1
	}
	state, err := s.awaitController(ctx, "the bearer is borrowed", isBorrowed)
	if err != nil {
		return err
	}
	if err := s.awaitBearers(ctx, 1); err != nil {
		return err
	}

	s.tmgi = state.Lent[0].TMGI
	s.printf("activate", "the controlling server (pid %d) serves the group police on TMGI %s, and lends %d bit/s of it",
		s.Controller.Process.Pid, s.tmgi, state.Lent[0].Bandwidth)
	s.printf("discover", "the requesting server (pid %d) serves fire and medic; it finds that bearer, and opens none",
		s.Requester.Process.Pid)
	return nil
}

func (s *sharedBearer) awaitKeys(ctx context.Context) error {
	for _, p := range s.phones() {
		hasKeys := func(keys lab.PhoneKeys) bool { return keys.MSCCKs[s.tmgi] != "" && keys.MuSiKs[p.Name] != "" }
		keys, err := lab.Until(ctx, p.Daemon, "/api/v1/keys", "it has its keys", hasKeys)
		if err != nil {
			return err
		}
		s.printf("keys", "%s (pid %d) has bearer key (MSCCK) %s and group key (MuSiK) %s, signed by its own server",
			p.Name, p.Process.Pid, keys.MSCCKs[s.tmgi], keys.MuSiKs[p.Name])
	}
	return nil
}

func (s *sharedBearer) reserve(ctx context.Context) error {
	if _, err := s.talkOn(ctx, shared, s.Controller, s.Police); err != nil {
		return err
	}
	if _, err := s.talkOn(ctx, shared, s.Requester, s.Fire); err != nil {
		return err
	}
	isFull := func(state lab.CoordinationState) bool { return len(state.Lent) == 1 && state.Lent[0].Available == 0 }
	state, err := s.awaitController(ctx, "the share is reserved", isFull)
	if err != nil {
		return err
	}
	s.printf("reserve", "fire talks: its server reserves %d bit/s, and its media shares the bearer with police",
		state.Lent[0].Bandwidth)
	return nil
}

// forgeUnmap shows that a phone ignores subchannel control which is not protected by the key.
func (s *sharedBearer) forgeUnmap(ctx context.Context) error {
	state, err := s.Fire.State(ctx)
	if err != nil || len(state.Bearers) != 1 {
		return errors.Join(errors.New("fire has lost its announcement"), err)
	}
	unmap := &subchannel.Control{Unmap: true, Group: "sip:fire-group@mc.example.net"}
	forged, err := unmap.Marshal()
	if err != nil {
		return err
	}
	if err := s.InjectOnBearer(ctx, state.Bearers[0].Calls["fire"], forged); err != nil {
		return err
	}

	isDropped := func(keys lab.PhoneKeys) bool { return keys.Dropped == 1 && keys.Opened > 0 }
	keys, err := lab.Until(ctx, s.Fire.Daemon, "/api/v1/keys", "the forgery is dropped", isDropped)
	if err != nil {
		return err
	}
	s.printf("forge", "a control message without the key is put on the bearer: fire drops it (genuine ones so far: %d)",
		keys.Opened)
	return nil
}

// overfill has a third group talk, for which the shared bearer has no capacity left.
func (s *sharedBearer) overfill(ctx context.Context) error {
	name, err := s.talkOn(ctx, private, s.Requester, s.Medic)
	if err != nil {
		return err
	}
	if err := s.awaitBearers(ctx, 2); err != nil {
		return err
	}
	if !strings.HasSuffix(name, "+duplicate") {
		return fmt.Errorf("medic is on %s; want a duplicate", name)
	}
	s.printf("full", "medic talks, but the bearer is full: it gets unicast, and then a private duplicate of the bearer")
	return nil
}

func (s *sharedBearer) freeCapacity(ctx context.Context) error {
	if _, err := s.talkers[s.Fire].Stop(); err != nil {
		return err
	}
	if _, err := s.talkOn(ctx, shared, s.Requester, s.Medic); err != nil {
		return err
	}
	if err := s.awaitBearers(ctx, 1); err != nil {
		return err
	}
	s.printf("move", "fire falls silent: medic moves to the shared bearer, and the duplicate is given up")
	return nil
}

func (s *sharedBearer) release(ctx context.Context) error {
	if _, err := s.talkers[s.Medic].Stop(); err != nil {
		return err
	}
	isFree := func(state lab.CoordinationState) bool {
		return len(state.Lent) == 1 && state.Lent[0].Available == state.Lent[0].Bandwidth
	}
	state, err := s.awaitController(ctx, "the share is released", isFree)
	if err != nil {
		return err
	}
	s.printf("release", "medic falls silent, and all %d bit/s are free again", state.Lent[0].Available)

	if err := s.Requester.Stop(); err != nil {
		return err
	}
	isUnreserved := func(state lab.CoordinationState) bool { return len(state.Lent[0].Reservations) == 0 }
	if _, err := s.awaitController(ctx, "the reservation ends", isUnreserved); err != nil {
		return err
	}
	s.printf("end", "the requesting server stops and ends its reservation, while police talks on")
	return nil
}

func (s *sharedBearer) checkReception(ctx context.Context) error {
	var errs []error
	for _, p := range s.phones() {
		sent, talkErr := s.talkers[p].Stop()
		got := p.Speaker.Await(ctx, sent, time.Second)
		state, stateErr := p.State(ctx)
		errs = append(errs, talkErr, stateErr)

		heard := state.Heard[p.Name]
		s.printf("heard", "%s: %d packets sent, %d missed; %d came from a bearer and %d by unicast",
			p.Name, sent, sent-got.Intact, heard.Bearer, heard.Unicast)
		// What is under way on the duplicate as it ends may be lost, and so may a burst after a stall.
		errs = append(errs, checkPlayed(p, got, sent*9/10))
	}
	return errors.Join(errs...)
}
