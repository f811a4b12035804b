package mb2server

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
)

const testAS model.Owner = "as.example.net"

// rig is the real rules and outbox, on a disk that keeps nothing and can be made to fail.
type rig struct {
	*Term
	diskFails atomic.Bool
	log       *slog.Logger
}

func (r *rig) Commit(model.Change) error {
	if r.diskFails.Load() {
		return syscall.ENOSPC
	}
	return nil
}

func newRig(t *testing.T) *rig {
	r := &rig{log: slog.New(slog.DiscardHandler)}
	notices := outbox.New(r, nil)
	local := tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0x100, 0xFFFF}, Lifetime: time.Hour}
	settings := bearer.Settings{Local: local, Policies: admission.Policies{testAS: {}, "other": {}}}
	rules := bearer.New(bearer.Options{Settings: settings, Outbox: notices, Log: r.log})
	r.Term = &Term{
		Rules:   rules,
		Outbox:  notices,
		Peers:   NewPeers(nil, rules, notices, r.log),
		Confirm: func(context.Context) error { return nil },
	}
	var running sync.WaitGroup
	running.Go(func() { rules.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return r
}
