package gateway_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/gateway"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// lifetime is that of each TMGI.
	lifetime = time.Minute
	// redirectIndication is the Diameter result with which a standby answers.
	redirectIndication = 3006
)

// bmsc is a fake BM-SC in a synctest bubble, with a reconciler as its AS. test/e2e has the real one.
type bmsc struct {
	*testing.T
	*gateway.Reconciler
	stop func()

	mu sync.Mutex
	// faults are by address, or by the first word of a line.
	faults  map[string]error
	expires map[tmgimap.TMGI]time.Time
	issued  uint32
	// response is the answer to each activation, less its TMGI, and features is in each other answer.
	response mb2.BearerResponse
	features mb2.Features
	// toLose is how many heartbeats and releases get no answer from now on.
	toLose int
	// restartShownBy is the first word of the line whose answer shows a restart.
	restartShownBy string
	// client, activation and grant are the latest of each.
	client     mb2.ClientOptions
	activation mb2.BearerRequest
	grant      gateway.Grant
	// lines are the requests but for heartbeats, and the changes that the reconciler has reported.
	lines []string
}

func run(t *testing.T, test func(b *bmsc)) {
	synctest.Test(t, func(t *testing.T) {
		b := &bmsc{T: t, faults: map[string]error{}, expires: map[tmgimap.TMGI]time.Time{}}
		b.response = mb2.BearerResponse{
			Flow:    new(uint16(1)),
			Result:  mb2.BearerSuccess,
			Address: netip.MustParseAddrPort("192.0.2.1:20000"),
		}
		b.Reconciler = gateway.New(gateway.Options{
			Addresses: []string{"first", "second"},
			Dial:      b.dial,
			Source:    netip.MustParseAddr("192.0.2.2"),
			Changed:   b.changed,
			Log:       check.Log(t),
		})
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { b.Reconciler.Run(ctx) })
		b.stop = func() {
			cancel()
			running.Wait()
		}
		defer b.stop()
		b.expect(0, "release all")
		test(b)
	})
}

func (b *bmsc) locked(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
}

// fail makes an address or a kind of request fail with err, or work again if err is nil.
func (b *bmsc) fail(what string, err error) { b.locked(func() { b.faults[what] = err }) }

// record adds a line, and returns the error that is set for its first word.
func (b *bmsc) record(words ...string) (fault error) {
	b.locked(func() {
		b.lines = append(b.lines, strings.Join(words, " "))
		fault = b.faults[words[0]]
		if b.restartShownBy == words[0] {
			b.restartShownBy = ""
			b.client.Restarts.Restarted()
		}
	})
	return fault
}

// linesAfter lets time go by, and returns the lines since the last call.
func (b *bmsc) linesAfter(d time.Duration) (lines []string) {
	time.Sleep(d)
	synctest.Wait()
	b.locked(func() {
		lines = b.lines
		b.lines = nil
	})
	return lines
}

func (b *bmsc) expect(d time.Duration, want ...string) {
	b.Helper()
	check.Equal(b, "what happened", b.linesAfter(d), want)
}

func serviceID(tmgi tmgimap.TMGI) string { return strings.TrimLeft(tmgi.Hex()[:6], "0") }

func (b *bmsc) changed(_ string, g *gateway.Grant) {
	if g == nil {
		_ = b.record("down")
		return
	}
	b.locked(func() { b.grant = *g })
	state := "up"
	if g.Unconfirmed {
		state = "unconfirmed"
	}
	_ = b.record(state, serviceID(g.TMGI), fmt.Sprint(g.Request.SAIs))
}

type conn struct {
	*bmsc
	address string
}

func (b *bmsc) dial(_ context.Context, address string, options mb2.ClientOptions) (gateway.Conn, error) {
	b.locked(func() { b.client = options })
	return conn{bmsc: b, address: address}, nil
}

func (conn) Done() <-chan struct{} { return nil }
func (conn) Close() error          { return nil }

func (c conn) Do(ctx context.Context, r mb2.Request) (_ *mb2.Answer, err error) {
	answer := &mb2.Answer{}
	var isLost bool
	c.locked(func() {
		isLost = c.toLose > 0
		c.toLose--
		err = c.faults[c.address]
		answer.Features = c.features
	})
	if isLost {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	if err != nil || r.Deallocation == nil {
		return answer, err
	}
	if r.Deallocation.TMGIs == nil {
		return answer, c.record("release", "all")
	}
	return answer, c.record("release", serviceID(r.Deallocation.TMGIs[0]))
}

func (c conn) Allocate(_ context.Context, n uint32, refresh ...tmgimap.TMGI) (r mb2.AllocationResponse, err error) {
	operation := "refresh"
	if n == 1 {
		operation = "allocate"
	}
	if err := c.record(operation); err != nil {
		return r, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	tmgis := refresh
	if n == 1 {
		c.issued++
		tmgis = []tmgimap.TMGI{mcxtest.TMGI(c.issued)}
	} else if time.Now().After(c.expires[tmgis[0]]) {
		r.Result = mb2.AllocationUnknownTMGI
		return r, &mb2.RefusedError[mb2.AllocationResult]{Result: r.Result}
	}
	c.expires[tmgis[0]] = time.Now().Add(lifetime)
	return mb2.AllocationResponse{TMGIs: tmgis, Lifetime: lifetime, Result: mb2.AllocationSuccess}, nil
}

func (c conn) Activate(_ context.Context, r mb2.BearerRequest) (response mb2.BearerResponse, err error) {
	c.locked(func() {
		c.activation = r
		response = c.response
	})
	response.TMGI = r.TMGI
	return response, c.record("activate", serviceID(r.TMGI))
}

func (c conn) Modify(_ context.Context, r mb2.BearerRequest) (mb2.BearerResponse, error) {
	return mb2.BearerResponse{}, c.record("modify", serviceID(r.TMGI), fmt.Sprint(r.SAIs))
}

func (b *bmsc) sendEvent(n uint32, flow uint16, event mb2.Event) {
	b.client.Notify(mb2.Notification{Events: []mb2.BearerEvent{{TMGI: mcxtest.TMGI(n), Flow: flow, Event: event}}})
}

func request(qci uint8, sais ...uint16) mb2.BearerRequest {
	return mb2.BearerRequest{QoS: &mb2.QoS{QCI: qci}, SAIs: sais}
}

// startBearer asks for the bearer "city", which gets TMGI 1.
func (b *bmsc) startBearer() {
	b.Helper()
	b.Want("city", request(65, 1))
	b.expect(0, "allocate", "activate 1", "up 1 [1]")
}

func refused(result mb2.BearerResult) error {
	return &mb2.RefusedError[mb2.BearerResult]{Result: result}
}

func TestABearersLife(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.expect(10*lifetime+10*time.Second, slices.Repeat([]string{"refresh"}, 30)...)
		b.Want("city", request(65, 1, 2))
		b.expect(0, "modify 1 [1 2]", "up 1 [1 2]")
		b.Want("city", request(66, 1, 2))
		b.expect(0, "down", "release 1", "allocate", "activate 2", "up 2 [1 2]")
		b.Release("city")
		b.expect(time.Hour, "down", "release 2")
		b.stop()
		b.expect(0, "release all")
	})
}

func TestABearerThatTheGatewayEndsIsReplaced(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.sendEvent(1, 2, mb2.EventTerminated)
		b.sendEvent(9, 1, mb2.EventTerminated)
		b.expect(time.Second)
		b.sendEvent(1, 1, mb2.EventTerminated)
		b.expect(time.Second, "down", "release 1", "allocate", "activate 2", "up 2 [1]")
		b.client.Notify(mb2.Notification{Expired: []tmgimap.TMGI{mcxtest.TMGI(2)}})
		b.expect(time.Second, "down", "release 2", "allocate", "activate 3", "up 3 [1]")
	})
}

func TestABearerIsNotUsedBeforeItsActivationHasEnded(t *testing.T) {
	run(t, func(b *bmsc) {
		b.locked(func() { b.response.Result |= mb2.BearerActivationOngoing })
		b.Want("city", request(65, 1))
		b.expect(time.Second, "allocate", "activate 1")
		b.sendEvent(1, 1, mb2.EventActivationFailed)
		b.expect(time.Second, "release 1", "allocate", "activate 2")
		b.sendEvent(2, 1, mb2.EventActivated)
		b.expect(time.Second, "up 2 [1]")
	})
}

func TestARefusedActivationIsTriedLessAndLessAndLeaksNoTMGI(t *testing.T) {
	run(t, func(b *bmsc) {
		b.fail("activate", refused(mb2.BearerResourcesExceeded))
		b.Want("city", request(65, 1))
		all := strings.Join(b.linesAfter(5*time.Minute), " ")
		tries := strings.Count(all, "activate")
		if tries < 10 || tries > 20 || strings.Count(all, "release") != tries {
			b.Fatal(all)
		}

		b.fail("activate", nil)
		lines := b.linesAfter(31 * time.Second)
		check.Contains(b, strings.Join(lines, " "), " up ")
	})
}

func TestARefusedChangeKeepsTheBearerAsItWas(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.fail("modify", refused(mb2.BearerResourcesExceeded))
		b.Want("city", request(65, 2))

		lines := b.linesAfter(10 * lifetime)
		slices.Sort(lines)
		check.Equal(b, "what happened", slices.Compact(lines), []string{"modify 1 [2]", "refresh"})
	})
}

func TestTheBearerOutlivesAChangeOfGateway(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.fail("first", &mb2.DiameterError{Code: redirectIndication})
		b.expect(4*time.Second, "unconfirmed 1 [1]", "refresh", "modify 1 [1]", "up 1 [1]")
		check.OK(b, b.Err())
	})
}

// TS 29.468 5.6.3.
func TestAnUnansweredHeartbeatIsRepeated(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.locked(func() { b.toLose = 2 })
		b.expect(7 * time.Second)
		b.locked(func() { b.toLose = 3 })
		b.expect(7*time.Second, "unconfirmed 1 [1]", "refresh", "modify 1 [1]", "up 1 [1]")
	})
}

func TestAGatewayThatHasForgottenGetsANewBearer(t *testing.T) {
	waysToForget := map[string]func(*bmsc){
		"refresh,down":              func(b *bmsc) { b.locked(func() { clear(b.expires) }) },
		"refresh,modify 1 [1],down": func(b *bmsc) { b.fail("modify", refused(mb2.BearerTMGINotInUse)) },
	}
	for want, forget := range waysToForget {
		run(t, func(b *bmsc) {
			b.startBearer()
			forget(b)
			b.fail("first", errors.New("reset"))

			lines := b.linesAfter(5 * time.Second)
			check.Equal(b, "what happened", strings.Join(lines, ","),
				"unconfirmed 1 [1],"+want+",release 1,allocate,activate 2,up 2 [1]")
		})
	}
}

func TestWithNoGatewayTheBearerLastsAsLongAsItsTMGI(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.fail("first", errors.New("reset"))
		b.fail("second", errors.New("reset"))
		b.expect(lifetime-time.Second, "unconfirmed 1 [1]")
		check.Contains(b, fmt.Sprint(b.Err()), "reset")
		b.expect(lifetime, "down")
		b.fail("second", nil)
		b.expect(6*time.Second, "release 1", "allocate", "activate 2", "up 2 [1]")
	})
}
