package server_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/test/check"
)

func manyUsers(count int, next sipnode.Hop) (users []server.User) {
	for n := range count {
		name := fmt.Sprint("user", n)
		user := server.User{ID: mcpttID(name), Public: publicID(name), Next: next, Groups: []string{"fire"}}
		users = append(users, user)
	}
	return users
}

// Its clock is the bubble's, so the counts are exact.
func TestAnnouncementsArePaced(t *testing.T) {
	const users, rate = 1000, 200
	configure := func(o *server.Options) {
		o.Users = manyUsers(users, sipnode.Hop{})
		o.Rate = rate
	}
	run(t, configure, func(r *rig) {
		var sent atomic.Int64
		r.answerWith(func(string, *body.Body) error {
			sent.Add(1)
			return nil
		})
		r.advance(time.Minute) // Idle time earns no burst.
		r.SetBearer(bearer(1))
		for second := range int64(5) {
			r.advance(time.Second)
			n := sent.Load()
			due := (second + 1) * rate
			if n < due || n > due+rate/50 {
				r.Fatalf("%d announcements in %d s, at a rate of %d", n, second+1, rate)
			}
		}
		r.advance(time.Minute)
		check.Equal(r, "announcements", sent.Load(), users)
	})
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// announce tells so many users of a bearer, through a SIP core on loopback that reads each
// message. It returns the time until all have answered, and the bytes that the server then holds.
func announce(b *testing.B, users, rate int) (took time.Duration, held float64) {
	log := slog.New(slog.DiscardHandler)
	type handler = func(sipnode.Incoming) *sipnode.Refusal
	listen := func(at, trusted netip.Addr, handle handler) (*sipnode.Node, sipnode.Hop) {
		hop := sipnode.Hop{Transport: sipnode.TCP, Host: at.String(), Port: 5060}
		n := check.Must(sipnode.Listen(sipnode.Options{
			Listen:  []sipnode.Hop{hop},
			Trusted: []netip.Prefix{netip.PrefixFrom(trusted, 32)},
			Log:     log,
		}))
		check.OK(b, n.Serve(handle))
		return n, hop
	}

	var unanswered sync.WaitGroup
	unanswered.Add(users)
	serverHost := mcxtest.Host()
	coreHost := mcxtest.Host()
	core, next := listen(coreHost, serverHost, func(sipnode.Incoming) *sipnode.Refusal { return nil })
	defer core.Close()
	node, _ := listen(serverHost, coreHost, nil)
	defer node.Close()

	before := liveHeap()
	o := options()
	o.Users = manyUsers(users, next)
	o.Rate = rate
	o.Log = log
	o.Send = func(ctx context.Context, m sipnode.Outgoing) error {
		defer unanswered.Done()
		if err := node.Send(ctx, m); err != nil {
			b.Error(err)
		}
		return nil
	}

	s := server.New(o)
	ctx, stop := context.WithCancel(b.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { s.Run(ctx) })

	began := time.Now()
	s.SetBearer(bearer(1))
	unanswered.Wait()
	return time.Since(began), liveHeap() - before
}

// BenchmarkAnnounce compares 10,000 clients with 1,000, at the default rate and at the highest.
func BenchmarkAnnounce(b *testing.B) {
	for _, rate := range []int{500, 100_000} {
		b.Run(fmt.Sprint("rate-", rate), func(b *testing.B) {
			announce(b, 100, rate) // This warms up, so that one-time costs are not measured.
			var took [2]time.Duration
			var held [2]float64
			for b.Loop() {
				for i, users := range []int{1000, 10_000} {
					duration, bytes := announce(b, users, rate)
					took[i] += duration
					held[i] += bytes
				}
			}
			b.ReportMetric(took[1].Seconds()/float64(b.N), "s/10000")
			b.ReportMetric(held[1]/1e6/float64(b.N), "MB/10000")
			b.ReportMetric(float64(took[1])/float64(took[0]), "x-time")
			b.ReportMetric(held[1]/held[0], "x-memory")
		})
	}
}
