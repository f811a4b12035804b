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
	type holdings struct{ tmgis, notices, othersTMGIs int }
	held := func() holdings {
		return holdings{
			tmgis:       len(r.Rules.Held(testAS)),
			notices:     len(r.Outbox.Notices(testAS, 10)),
			othersTMGIs: len(r.Rules.Held("other")),
		}
	}

	withdrawn := check.Must(r.Rules.Allocate(t.Context(), testAS, 2))[0]
	check.Must(r.Rules.Withdraw(t.Context(), withdrawn.TMGI))
	check.Must(r.Rules.Allocate(t.Context(), "other", 1))

	for _, counter := range []uint32{7, 7, 6, 7} {
		reportCounter(counter)
		// As after a restart of ours.
		r.Peers = NewPeers([]model.Peer{r.Peers.Get(testAS)}, r.Rules, r.Outbox, r.log)
		check.Equal(t, "while the counter does not rise", held(), holdings{tmgis: 1, notices: 1, othersTMGIs: 1})
	}

	reportCounter(8)
	check.Equal(t, "after its restart", held(), holdings{othersTMGIs: 1})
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
