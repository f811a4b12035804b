package mb2server

import (
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/memnet"
	"github.com/msf-gateway/msf/test/wire"
)

// refuseEverything is an AS that answers each request with a permanent failure, until its connection ends.
func refuseEverything(conn net.Conn) {
	// After a write that fails, the next read fails too.
	_, _ = conn.Write(wire.CER(string(testAS)).Bytes())
	for {
		message, err := wire.Read(conn)
		if err != nil {
			return
		}
		if message.Flags&wire.Request != 0 {
			_, _ = conn.Write(message.Answer(string(testAS), diameter.UnableToComply).Bytes())
		}
	}
}

func TestRefusedNotificationsAreDroppedEvenAfterAFailedWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		from := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		peer := Peer{Peer: diameter.Peer{Host: string(testAS), From: from}}
		self := diameter.Identity{Host: "msfc.example.net", Realm: "example.net"}
		server := New(Options{Identity: self, Peers: []Peer{peer}, Watchdog: time.Hour, Log: r.log})
		resign := server.Lead(r.Term)
		defer resign()

		listener := memnet.Listen("msfc")
		var running sync.WaitGroup
		t.Cleanup(running.Wait)
		running.Go(func() { server.Run(t.Context(), []net.Listener{listener}) })
		as := check.Close(t, check.Must(listener.Dial()))
		running.Go(func() { refuseEverything(as) })

		check.Must(r.Rules.Allocate(t.Context(), testAS, 1))
		check.OK(t, r.Rules.Revoke(t.Context(), testAS))
		r.diskFails.Store(true)
		time.Sleep(5 * time.Minute)
		check.Equal(t, "notices while the disk fails", len(r.Outbox.Notices(testAS, 10)), 1)

		r.diskFails.Store(false)
		time.Sleep(2 * resend.Longest)
		check.Equal(t, "notices once it works", len(r.Outbox.Notices(testAS, 10)), 0)
	})
}
