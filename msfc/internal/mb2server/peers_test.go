package mb2server

import (
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestARestartedPeerLosesWhatItHeld(t *testing.T) {
	r := newRig(t)
	reportCounter := func(counter uint32) {
		check.Must(r.Peers.update(t.Context(), testAS, func(p *model.Peer) {
			p.Restarts = counter
			p.Counted = true
		}))
	}
	holds := func() [3]int {
		return [3]int{len(r.Rules.Held(testAS)), len(r.Outbox.Notices(testAS, 10)), len(r.Rules.Held("other"))}
	}
	withdrawn := check.Must(r.Rules.Allocate(t.Context(), testAS, 2))[0]
	check.Must(r.Rules.Withdraw(t.Context(), withdrawn.TMGI))
	check.Must(r.Rules.Allocate(t.Context(), "other", 1))
	for _, counter := range []uint32{7, 7, 6, 7} {
		reportCounter(counter)
		// As after a restart of ours.
		r.Peers = NewPeers([]model.Peer{r.Peers.Get(testAS)}, r.Rules, r.Outbox, r.log)
		check.Equal(t, "its TMGIs and notices, and the other's TMGIs", holds(), [3]int{1, 1, 1})
	}
	reportCounter(8)
	check.Equal(t, "the same after its restart", holds(), [3]int{0, 0, 1})
}

func TestNewFeaturesThatCannotBeStoredFailNoRequest(t *testing.T) {
	r := newRig(t)
	check.Must(r.Peers.update(t.Context(), testAS, func(p *model.Peer) { p.Host = string(testAS) }))
	r.diskFails.Store(true)
	_, err := r.Peers.update(t.Context(), testAS, func(p *model.Peer) { p.Heartbeat = true })
	check.OK(t, err)
	_, err = r.Peers.update(t.Context(), testAS, func(p *model.Peer) {
		p.Restarts = 1
		p.Counted = true
	})
	check.Is(t, "a new counter", err, syscall.ENOSPC)
}
