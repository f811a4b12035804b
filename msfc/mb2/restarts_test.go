package mb2

import (
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

const (
	bmsc  = "bmsc.example.net"
	agent = "dra.example.net"

	resultSuccess         = 2001
	resultUnableToDeliver = 3002
)

func stateID(id uint32) wire.AVPs { return wire.Base(codeOriginStateID, wire.Number(id)) }

func counter(n uint32) wire.AVPs { return numberAVP(codeRestartCounter, n) }

// restartRig is a client with a detector, and the other end of its latest connection.
type restartRig struct {
	*testing.T
	detector RestartDetector
	restarts atomic.Int32
	client   *Client
	peer     *wire.Peer
}

func withDetector(t *testing.T, test func(*restartRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &restartRig{T: t}
		r.detector.Restarted = func() { r.restarts.Add(1) }
		test(r)
	})
}

// connect returns the client's CER, which a host answers with some AVPs.
func (r *restartRig) connect(host string, avps ...wire.AVPs) wire.Message {
	near, far := net.Pipe()
	r.peer = wire.NewPeer(r, far)
	options := ClientOptions{Host: "as", Realm: "example.net", RestartCounter: new(uint32(3)), Restarts: &r.detector}
	connected := make(chan *Client)
	go func() { connected <- check.Must(NewClient(r.Context(), near, options)) }()

	cer := r.peer.Next()
	offer := wire.Base(codeAuthApplicationID, wire.Number(wire.MB2))
	r.peer.Send(cer.Answer(host, resultSuccess, offer, slices.Concat(avps...)))
	r.client = check.Close(r, <-connected)
	return cer
}

// answer has the client send a request, and returns once it has got this answer.
func (r *restartRig) answer(host string, result uint32, avps ...wire.AVPs) {
	failed := make(chan bool)
	go func() {
		_, err := r.client.Do(r.Context(), Request{})
		failed <- err != nil
	}()
	r.peer.Send(r.peer.Next().Answer(host, result, avps...))
	check.Equal(r, "the request has failed", <-failed, result != resultSuccess)
}

func (r *restartRig) expectRestarts(when string, want int32) {
	r.Helper()
	check.Equal(r, "restarts "+when, r.restarts.Load(), want)
}

// TS 23.007 clause 17E.2.
func TestTheRestartsOfADirectBMSC(t *testing.T) {
	withDetector(t, func(r *restartRig) {
		cer := r.connect(bmsc, stateID(5))
		check.Equal(r, "our counter", cer.Get(codeRestartCounter).Number(), 3)
		check.Equal(r, "our Origin-State-Id", cer.Get(codeOriginStateID).Number(), 3)
		r.answer(bmsc, resultSuccess, counter(1))
		r.connect(bmsc, stateID(5))
		r.expectRestarts("with the same values", 0)

		r.connect(bmsc, stateID(6))
		r.expectRestarts("after a CEA", 1)
		r.answer(bmsc, resultSuccess, stateID(6), counter(2))
		r.expectRestarts("after the counter of the same restart", 1)

		watchdog := wire.DWR(bmsc)
		watchdog.AVPs = slices.Concat(watchdog.AVPs, stateID(7))
		r.peer.Expect(resultSuccess, watchdog)
		r.expectRestarts("after a watchdog", 2)
	})
}

func TestTheRestartsOfABMSCBehindAnAgent(t *testing.T) {
	withDetector(t, func(r *restartRig) {
		r.connect(agent, stateID(5))
		r.answer(bmsc, resultSuccess, stateID(5))
		r.answer(agent, resultUnableToDeliver, stateID(5))
		r.connect(agent, stateID(6))
		r.answer(bmsc, resultSuccess, stateID(6), counter(1))
		r.expectRestarts("after the agent's", 0)

		r.answer(bmsc, resultSuccess, counter(2))
		r.expectRestarts("after an answer", 1)

		notification := wire.GAR(bmsc, counter(3))
		notification.Command = CommandNotification
		r.peer.Expect(resultSuccess, notification)
		r.expectRestarts("after a notification", 2)
	})
}
