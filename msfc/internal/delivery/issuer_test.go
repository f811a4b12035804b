package delivery

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// slowIssuer takes a second for each call.
type slowIssuer struct{ target.Issuer }

func (slowIssuer) Allocate(context.Context, int) ([]model.Outcome, error) {
	time.Sleep(time.Second)
	return nil, nil
}

func (slowIssuer) Refresh(context.Context, []tmgimap.TMGI) []model.Outcome {
	time.Sleep(time.Second)
	return nil
}

func TestOneASsAllocationsHoldUpNeitherAnotherNorItsOwnRefresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		core := newTarget("core", nil, NewWorkers())
		source := &target.Target{Issuer: slowIssuer{}}
		var flood sync.WaitGroup
		defer flood.Wait()
		for range 1000 {
			flood.Go(func() { check.Must(core.Issuer(source, "greedy").Allocate(t.Context(), 1)) })
		}
		synctest.Wait()
		began := time.Now()
		check.Must(core.Issuer(source, "modest").Allocate(t.Context(), 1))
		core.Issuer(source, "greedy").Refresh(t.Context(), nil)
		check.Equal(t, "the time of two calls", time.Since(began), 2*time.Second)
	})
}
