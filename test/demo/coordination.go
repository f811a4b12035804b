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

// Coordination has two servers share one bearer, fill it, fall back, and release it.
const Coordination Scenario = "coordination"

// sharedBearer is a run of [Coordination].
type sharedBearer struct {
	*call
	*lab.Coordination
	tmgi    string
	talkers map[*lab.Phone]*lab.Talker
}

func (c *call) coordination(ctx context.Context) (err error) {
	s := &sharedBearer{call: c, talkers: map[*lab.Phone]*lab.Talker{}}
	if s.Coordination, err = c.AddCoordination(); err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{c.Start, s.Start, s.discover, s.keys, s.share, s.forge, s.fill, s.ease, s.release, s.count} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// awaitBearers asks the gateway, which neither server can mislead.
func (s *sharedBearer) awaitBearers(ctx context.Context, want float64) error {
	return s.MSFU.AwaitMetric(ctx, "msfu_bearers", want)
}

func (s *sharedBearer) awaitRoom(ctx context.Context, what string, all bool) (lab.Dealings, error) {
	return lab.Until(ctx, s.Controller, "/api/v1/coordination", what, func(d lab.Dealings) bool {
		return len(d.Lent) == 1 && (all && d.Lent[0].Available == d.Lent[0].Bandwidth || !all && d.Lent[0].Available == 0)
	})
}

// awaitCarrier waits until a phone hears its group on the shared bearer, or on another, and has for a while.
func (s *sharedBearer) awaitCarrier(ctx context.Context, server *lab.Daemon, p *lab.Phone, shared bool) (name string, err error) {
	if s.talkers[p] == nil {
		s.talkers[p] = s.Talk(ctx, p)
	}
	state, err := lab.Until(ctx, server, "/api/v1/state", p.Name+" is on its bearer", func(state lab.ServerState) bool {
		_, tmgi := state.Carrier(p.Name)
		return tmgi != "" && shared == (tmgi == s.tmgi)
	})
	if err != nil {
		return "", err
	}
	before, err := p.State(ctx)
	if err == nil {
		_, err = lab.Until(ctx, p.Daemon, "/api/v1/state", p.Name+" hears it", func(now lab.PhoneState) bool { return now.Heard[p.Name].Bearer >= before.Heard[p.Name].Bearer+10 })
	}
	name, _ = state.Carrier(p.Name)
	return name, err
}

func (s *sharedBearer) discover(ctx context.Context) error {
	s.say("gateway", fmt.Sprintf("msfc (pid %d) and msfu (pid %d) send bearers to a cell; the cell and the KMS are stand-ins", s.MSFC.Process.Pid, s.MSFU.Process.Pid))
	d, err := lab.Until(ctx, s.Controller, "/api/v1/coordination", "the bearer is borrowed", func(d lab.Dealings) bool { return len(d.Lent) == 1 && len(d.Lent[0].Reservations) == 1 })
	if err = errors.Join(err, s.awaitBearers(ctx, 1)); err != nil {
		return err
	}
	s.tmgi = d.Lent[0].TMGI
	s.say("activate", fmt.Sprintf("the controller (pid %d) serves police on TMGI %s, and offers %d bit/s of it", s.Controller.Process.Pid, s.tmgi, d.Lent[0].Bandwidth))
	s.say("discover", fmt.Sprintf("the requester (pid %d) serves fire and medic, finds that bearer, and opens none: the gateway has 1", s.Requester.Process.Pid))
	return nil
}

func (s *sharedBearer) keys(ctx context.Context) error {
	for _, p := range []*lab.Phone{s.Police, s.Fire, s.Medic} {
		k, err := lab.Until(ctx, p.Daemon, "/api/v1/keys", "it has its keys", func(k lab.PhoneKeys) bool { return k.MSCCKs[s.tmgi] != "" && k.MuSiKs[p.Name] != "" })
		if err != nil {
			return err
		}
		s.say("keys", fmt.Sprintf("%s (pid %d) has MSCCK %s and MuSiK %s, signed by its own server", p.Name, p.Process.Pid, k.MSCCKs[s.tmgi], k.MuSiKs[p.Name]))
	}
	return nil
}

func (s *sharedBearer) share(ctx context.Context) error {
	_, police := s.awaitCarrier(ctx, s.Controller, s.Police, true)
	_, fire := s.awaitCarrier(ctx, s.Requester, s.Fire, true)
	d, err := s.awaitRoom(ctx, "the share is reserved", false)
	if err = errors.Join(police, fire, err); err == nil {
		s.say("reserve", fmt.Sprintf("fire talks: the requester reserves %d bit/s, and the controller puts its media on the bearer beside police", d.Lent[0].Bandwidth))
	}
	return err
}

func (s *sharedBearer) forge(ctx context.Context) error {
	state, err := s.Fire.State(ctx)
	if err != nil || len(state.Bearers) != 1 {
		return errors.Join(errors.New("fire has lost its announcement"), err)
	}
	unmap, err := (&subchannel.Control{Unmap: true, Group: "sip:fire-group@mc.example.net"}).Marshal()
	if err = errors.Join(err, s.Air(ctx, state.Bearers[0].Calls["fire"], unmap)); err != nil {
		return err
	}
	k, err := lab.Until(ctx, s.Fire.Daemon, "/api/v1/keys", "the forgery is dropped", func(k lab.PhoneKeys) bool { return k.Dropped == 1 && k.Opened > 0 })
	if err == nil {
		s.say("forge", fmt.Sprintf("an Unmap without the key is put on the bearer: fire drops it, and has opened %d Maps as SRTCP", k.Opened))
	}
	return err
}

func (s *sharedBearer) fill(ctx context.Context) error {
	name, err := s.awaitCarrier(ctx, s.Requester, s.Medic, false)
	if err = errors.Join(err, s.awaitBearers(ctx, 2)); err != nil {
		return err
	} else if !strings.HasSuffix(name, "+duplicate") {
		return fmt.Errorf("medic is on %s; want a duplicate", name)
	}
	s.say("full", "medic talks, and is refused room: it gets unicast, and then a private duplicate: the gateway has 2")
	return nil
}

func (s *sharedBearer) ease(ctx context.Context) error {
	_, unsent := s.talkers[s.Fire].Stop()
	_, err := s.awaitCarrier(ctx, s.Requester, s.Medic, true)
	if err = errors.Join(unsent, err, s.awaitBearers(ctx, 1)); err == nil {
		s.say("room", "fire falls silent: medic moves to the shared bearer, and the duplicate is given up: the gateway has 1")
	}
	return err
}

func (s *sharedBearer) release(ctx context.Context) error {
	_, unsent := s.talkers[s.Medic].Stop()
	d, err := s.awaitRoom(ctx, "the share is released", true)
	if err = errors.Join(unsent, err, s.Requester.Stop()); err != nil {
		return err
	}
	s.say("release", fmt.Sprintf("medic falls silent, and all %d bit/s are free again", d.Lent[0].Available))
	if _, err = lab.Until(ctx, s.Controller, "/api/v1/coordination", "the reservation ends", func(d lab.Dealings) bool { return len(d.Lent[0].Reservations) == 0 }); err == nil {
		s.say("end", "the requester stops and ends its reservation, while police talks on")
	}
	return err
}

func (s *sharedBearer) count(ctx context.Context) (err error) {
	for _, p := range []*lab.Phone{s.Police, s.Fire, s.Medic} {
		sent, unsent := s.talkers[p].Stop()
		got := p.Speaker.Await(ctx, sent, time.Second)
		state, unread := p.State(ctx)
		heard := state.Heard[p.Name]
		s.say("heard", fmt.Sprintf("%s: %d sent, %d missed: %d from a bearer and %d by unicast", p.Name, sent, sent-got.Intact, heard.Bearer, heard.Unicast))
		// What is under way on the duplicate as it ends may be lost, and so may a burst after a stall.
		err = errors.Join(err, unsent, unread)
		if got.Intact < sent*9/10 || got.Received != got.Intact {
			err = errors.Join(err, fmt.Errorf("%s played %d packets, of which %d were right and new; want nine in ten of %d", p.Name, got.Received, got.Intact, sent))
		}
	}
	return err
}
