package mb2server

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

const (
	commandWatchdog     = 280
	commandNotification = 8388663
)

// reconfigure changes the options, in which the AS is the first peer.
func (r *serverRig) reconfigure(edit func(options *Options, as *Peer)) {
	options := r.server.settings().Options
	options.Peers = append([]Peer{}, options.Peers...)
	edit(&options, &options.Peers[0])
	r.server.Reconfigure(options)
}

func (r *serverRig) expectTheAS() {
	r.reconfigure(func(options *Options, as *Peer) {
		options.Heartbeat = 30 * time.Second
		as.Expected = true
	})
}

// absenceAfter probes once a second for some seconds, and returns the last result.
func (r *serverRig) absenceAfter(seconds int) (absence Absence) {
	for range seconds {
		time.Sleep(time.Second)
		absence = r.server.ProbeExpected()[0].Absence
		synctest.Wait()
	}
	return absence
}

// answerRequests sends what answer returns for each request, unless that is nil.
func (r *serverRig) answerRequests(peer *wire.Peer, answer func(wire.Message) []byte) {
	check.OK(r, peer.SetDeadline(time.Time{}))
	var reading sync.WaitGroup
	r.Cleanup(reading.Wait)
	reading.Go(func() {
		for {
			request, err := wire.Read(peer.Conn)
			if err != nil {
				return
			}
			if request.Flags&wire.Request != 0 {
				_, _ = peer.Write(answer(request)) // After a write that fails, the next read fails too.
			}
		}
	})
}

func TestASilentPeerIsFoundLongBeforeItsWatchdogAndKeepsItsConnection(t *testing.T) {
	withServer(t, func(r *serverRig) {
		check.Equal(r, "peers that are expected by default", r.server.ProbeExpected(), nil)
		r.expectTheAS()
		check.Equal(r, "before it connects", r.absenceAfter(1), NotConnected)

		as := r.connect(asHost)
		var isPaused atomic.Bool
		r.answerRequests(as, func(request wire.Message) []byte {
			if isPaused.Load() {
				return nil
			}
			return request.Answer(asHost, diameter.Success).Bytes()
		})
		for range 60 {
			check.Equal(r, "while it is idle", r.absenceAfter(1), Present)
		}
		isPaused.Store(true)
		check.Equal(r, "once it is paused", r.absenceAfter(13), Silent)
		check.Must(as.Write(wire.DWR(asHost).Bytes()))
		check.Equal(r, "once it speaks again", r.absenceAfter(1), Present)

		r.disconnect(as)
		want := []ExpectedPeer{{Host: asHost, Absence: NotConnected, HasConnected: true}}
		check.Equal(r, "once it has gone", r.server.ProbeExpected(), want)
		r.resign()
		check.Equal(r, "on a standby", r.server.ProbeExpected(), nil)
	})
}

func TestAnASBehindAnAgentIsKnownByItsHeartbeats(t *testing.T) {
	agentsAnswers := map[string]func(wire.Message) []byte{
		"the agent says so": func(m wire.Message) []byte {
			return m.Answer(agentHost, diameter.UnableToDeliver).Bytes()
		},
		"the agent says nothing": func(wire.Message) []byte { return nil },
	}
	for name, agentsAnswer := range agentsAnswers {
		withServer(t, func(r *serverRig) {
			r.expectTheAS()
			agent := r.connect(agentHost)
			check.Equal(r, "before its first request", r.absenceAfter(1), NotBehindAgent)
			agent.Expect(diameter.Success, wire.GAR(asHost, offerHeartbeats, counter(1), allocateOne))

			var isGone atomic.Bool
			r.answerRequests(agent, func(request wire.Message) []byte {
				switch {
				case request.Command == commandWatchdog:
					return request.Answer(agentHost, diameter.Success).Bytes()
				case isGone.Load():
					return agentsAnswer(request)
				}
				return request.Answer(asHost, diameter.Success).Bytes()
			})
			for range 60 {
				check.Equal(r, "while it is idle", r.absenceAfter(1), Present)
			}
			isGone.Store(true)
			check.Equal(r, "when it has gone, and "+name, r.absenceAfter(19), NotBehindAgent)
			isGone.Store(false)
			check.Equal(r, "once it is back", r.absenceAfter(8), Present)
			r.disconnect(agent)
			check.Equal(r, "without its agent", r.absenceAfter(1), NotConnected)
		})
	}
}

func TestSilenceSaysNothingOfAnASBehindAnAgentThatTakesNoHeartbeats(t *testing.T) {
	withServer(t, func(r *serverRig) {
		r.expectTheAS()
		agent := r.connect(agentHost)
		agent.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
		r.answerRequests(agent, func(request wire.Message) []byte {
			check.Equal(r, "it is sent a heartbeat", request.Command == commandNotification, false)
			return request.Answer(agentHost, diameter.Success).Bytes()
		})
		check.Equal(r, "after a minute", r.absenceAfter(60), Present)
	})
}
