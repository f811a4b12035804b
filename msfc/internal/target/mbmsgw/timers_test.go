package mbmsgw

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/memnet"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

// The tests in this file wait for the rules' timers, and so run under synctest. That rules out
// standin.MBMSGW, which has real sockets.

const fakeHost = "lte.example.net"

// fakeGateway is an MBMS-GW in memory. It keeps no sessions, and gives every start the same answer.
type fakeGateway struct {
	// startResult and updateResult are the Result-Codes of those requests, unless they are 0.
	startResult, updateResult uint32
	goroutines                sync.WaitGroup

	mu      sync.Mutex
	crashed bool
	conn    net.Conn
	// started lists the starts that have come.
	started []standin.MBMSRequest
	// holdsStarts leaves starts unanswered, and hangs does so with the capabilities exchange.
	holdsStarts, hangs bool
	// actions lists the MBMS-StartStop-Indication of each request.
	actions []uint32
}

// newFakeRig is for a test under synctest, and is not running yet.
func newFakeRig(t *testing.T) (*rig, *fakeGateway) {
	fake := &fakeGateway{}
	r := newRigWithoutGateway(t)
	r.options.Dial = fake.dial
	r.addTarget("lte", fakeHost, netip.MustParseAddrPort("192.0.2.4:3868"))
	t.Cleanup(func() {
		r.stop()
		fake.goroutines.Wait()
	})
	return r, fake
}

func (f *fakeGateway) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.crashed {
		return nil, syscall.ECONNREFUSED
	}
	listener := memnet.Listen(fakeHost)
	defer listener.Close()
	f.goroutines.Go(func() { f.serve(listener) })
	return listener.DialContext(ctx)
}

func (f *fakeGateway) serve(listener net.Listener) {
	conn, err := listener.Accept()
	if err != nil {
		return
	}
	defer conn.Close()
	f.mu.Lock()
	f.conn = conn
	f.mu.Unlock()
	for {
		message, err := wire.Read(conn)
		if err != nil {
			return
		}
		if message.Flags&wire.Request != 0 && f.receive(message) {
			_, _ = conn.Write(f.answer(message).Bytes()) // The next read fails too.
		}
	}
}

// receive reports whether a request is to be answered.
func (f *fakeGateway) receive(request wire.Message) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if request.Command != diameter.ReAuth {
		return !f.hangs
	}
	action := request.Get(codeStartStop).Number()
	f.actions = append(f.actions, action)
	return action != standin.MBMSStart || !f.holdsStarts
}

func (f *fakeGateway) actionsSoFar() []uint32 {
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.actions)
}

func (f *fakeGateway) count(action uint32) int {
	return len(slices.DeleteFunc(f.actionsSoFar(), func(other uint32) bool { return other != action }))
}

// recover takes connections again.
func (f *fakeGateway) recover(hangs bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.crashed = false
	f.hangs = hangs
}

func (f *fakeGateway) answer(request wire.Message) wire.Message {
	const capabilitiesExchange = 257
	if request.Command == capabilitiesExchange {
		vendor := wire.Base(codeVendorID, wire.Number(wire.Vendor))
		id := wire.Base(codeAuthApplicationID, wire.Number(sgmbApplication))
		application := wire.Base(codeVendorSpecificApplicationID, vendor, id)
		success := wire.Base(codeResultCode, wire.Number(diameter.Success))
		request.Flags = 0
		stateID := wire.Base(codeOriginStateID, wire.Number(1))
		request.AVPs = slices.Concat(success, wire.Capabilities(fakeHost), application, stateID)
		return request
	}
	if request.Command == diameter.ReAuth && request.Get(codeStartStop).Number() == standin.MBMSUpdate {
		return request.Answer(fakeHost, cmp.Or(f.updateResult, diameter.Success))
	}
	if request.Command != diameter.ReAuth || request.Get(codeStartStop).Number() != standin.MBMSStart {
		return request.Answer(fakeHost, diameter.Success)
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	start := standin.MBMSRequest{AVPs: request.AVPs, Session: string(request.Get(codeSessionID))}
	f.started = append(f.started, start)
	return request.Answer(fakeHost, cmp.Or(f.startResult, diameter.Success), ipv4AVP, portAVP)
}

func (f *fakeGateway) starts() []standin.MBMSRequest {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.started)
}

func (f *fakeGateway) crash() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.crashed = true
	if f.conn != nil {
		_ = f.conn.Close() // It cannot fail.
	}
}

// terminate sends a Session-Termination-Request that reports a failure of the user plane.
func (f *fakeGateway) terminate(sessionID string) error {
	request := wire.Message{
		Flags:       wire.Request | wire.Proxiable,
		Command:     diameter.SessionTermination,
		Application: sgmbApplication,
		AVPs: slices.Concat(
			wire.Base(codeSessionID, wire.AVPs(sessionID)),
			wire.Origin(fakeHost),
			wire.Base(codeDestinationRealm, wire.AVPs("example.net")),
			wire.Base(codeAuthApplicationID, wire.Number(sgmbApplication)),
			wire.Base(codeTerminationCause, wire.Number(causeAdministrative)),
			wire.VendorAVP(codeDiagnosticInfo, wire.Number(diagnosticUserPlaneFailure)),
		),
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	_, err := f.conn.Write(request.Bytes())
	return err
}

func TestWhyAScheduledBearerFailed(t *testing.T) {
	setUps := map[model.Fault]func(*rig, *fakeGateway){
		model.Unreachable: func(r *rig, fake *fakeGateway) {
			fake.crash()
			r.start()
		},
		model.PathInterrupted: func(r *rig, fake *fakeGateway) {
			r.start().waitForPath(true)
			fake.crash()
			r.waitForPath(false)
		},
		model.Busy: func(r *rig, fake *fakeGateway) {
			fake.startResult = diameter.TooBusy
			r.start()
		},
		model.Rejected: func(r *rig, fake *fakeGateway) {
			fake.startResult = diameter.UnableToComply
			r.start()
		},
	}

	for fault, setUp := range setUps {
		t.Run(string(fault), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, fake := newFakeRig(t)
				setUp(r, fake)

				_, _, err := r.Activate(t.Context(), as, bearer.Activation{
					QoS:   voice,
					Area:  area.Area{SAIs: []uint16{lteOnly}},
					Start: time.Now().Add(time.Second),
				})

				check.OK(t, err)
				r.expectNotices("activation_failed " + string(fault))
			})
		})
	}
}

// The start that follows a failure of the user plane is a re-establishment (TS 23.007 clause 20.3.3.1).
func TestALegThatTheGatewayEndedReturnsUnderANewSessionID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fake := newFakeRig(t)
		b := r.start().activate(shared)

		check.OK(t, fake.terminate(fake.starts()[0].Session))
		synctest.Wait()
		check.Equal(t, "where media goes meanwhile", r.exits(b), []model.Exit{tunnel})

		r.waitForLegs(model.Up, 1)
		synctest.Wait()
		starts := fake.starts()
		check.Equal(t, "the starts", fmt.Sprint(starts), "[start [9] restart [9]]")
		check.Equal(t, "the Session-Id is new", starts[1].Session != starts[0].Session, true)
		toGateway := model.Exit{Tunnel: netip.MustParseAddrPort("192.0.2.1:6000"), SYNC: withSYNC.SYNC}
		check.Equal(t, "where media goes", r.exits(b), []model.Exit{tunnel, toGateway})
		check.Equal(t, "sessions that are up", r.gateway().sessionsUp(), 1)
		r.expectNotices()
	})
}

func TestAStopIsOwedBeyondTheExpiry(t *testing.T) {
	cases := map[time.Duration][]uint32{
		30 * time.Minute: {standin.MBMSStart, standin.MBMSStop},
		2 * time.Hour:    {standin.MBMSStart},
	}
	for away, want := range cases {
		synctest.Test(t, func(t *testing.T) {
			r, fake := newFakeRig(t)
			r.lifetime = time.Minute
			r.start().activate(lteOnly)

			fake.crash()
			time.Sleep(away)
			fake.recover(false)
			time.Sleep(time.Minute)

			check.Equal(t, fmt.Sprint("the requests after ", away), fake.actionsSoFar(), want)
			r.waitForLegs(model.Dropped, 0)
		})
	}
}

func TestTheLogNamesTheSessionThatIsLeftAtTheGateway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fake := newFakeRig(t)
		var logged strings.Builder
		r.options.Log = slog.New(slog.NewTextHandler(&logged, nil))
		r.target().PathFailure = time.Second
		r.lifetime = time.Minute
		r.start().activate(lteOnly)

		fake.crash()
		time.Sleep(2 * stopRetryTime)

		r.stop()
		check.Contains(t, logged.String(), "session="+fake.starts()[0].Session)
	})
}

func TestTheReasonIsThePresentOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fake := newFakeRig(t)
		fake.crash()
		r.start().waitForPath(false)
		check.Contains(t, r.status().DownReason, "connection refused")

		fake.recover(true)
		time.Sleep(6 * time.Second)
		check.Contains(t, r.status().DownReason, "the capabilities exchange has no answer")
		_, err := r.tryActivate(lteOnly)
		check.Contains(t, fmt.Sprint(err), "the capabilities exchange has no answer")

		fake.recover(false)
		r.waitForPath(true)
		check.Equal(t, "the status", r.status(), target.Status{Up: true})
	})
}

func TestAGatewayThatOnlyKeepsItsConnectionIsNotUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fake := newFakeRig(t)
		fake.holdsStarts = true
		r.start().activate(shared)
		time.Sleep(r.target().Timeout)
		synctest.Wait()
		check.Equal(t, "the reason", r.status().DownReason, "the last request had no answer within 10s")

		fake.mu.Lock()
		fake.holdsStarts = false
		fake.mu.Unlock()
		r.waitForLegs(model.Up, 1)
		check.Equal(t, "the status", r.status(), target.Status{Up: true})
	})
}

func TestADelayedStartThatIsNeverAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fake := newFakeRig(t)
		fake.holdsStarts = true
		r.target().DelayedStart = true
		r.target().Timeout = time.Second
		r.target().PathFailure = time.Second
		r.start().waitForPath(true)

		r.activate(lteOnly)
		time.Sleep(delayedStartTimeout - time.Second)
		r.expectNotices()
		check.Equal(t, "the requests meanwhile", fake.actionsSoFar(), []uint32{standin.MBMSStart})

		r.expectNotices("activation_failed busy")
		check.Equal(t, "the requests", fake.actionsSoFar(), []uint32{standin.MBMSStart, standin.MBMSStop})
		check.Equal(t, "the status", r.status(), target.Status{Up: true})
	})
}
