package bearer

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// slowIssuer takes a second to give out or to refresh its only TMGI, which then lasts an hour.
type slowIssuer struct{ target.Issuer }

func (slowIssuer) Hold(tmgimap.TMGI)                           {}
func (slowIssuer) Discard(tmgimap.TMGI, bool)                  {}
func (slowIssuer) Release(context.Context, tmgimap.TMGI) error { return nil }

func (i slowIssuer) Allocate(ctx context.Context, _ int) ([]model.Outcome, error) {
	return i.Refresh(ctx, nil), nil
}

func (slowIssuer) Refresh(context.Context, []tmgimap.TMGI) []model.Outcome {
	time.Sleep(time.Second)
	tmgi := check.Must(tmgimap.New(0xABC, plmn))
	return []model.Outcome{{TMGI: tmgi, Expires: time.Now().Add(time.Hour)}}
}

func issuedByA(s *Settings) {
	s.Source = "A"
	s.Targets[targetA].Issuer = slowIssuer{}
}

func TestOnlyWhatNeedsTheLaterExpiryWaitsForARefreshAtTheIssuer(t *testing.T) {
	inRig(t, issuedByA, func(r *rig) {
		tmgi := r.allocate()
		r.advance(30 * time.Minute)
		begun := make(chan struct{}, 1)
		ctx := WithRequest(r.Context(), Request{Begun: func() { begun <- struct{}{} }})
		go r.Refresh(ctx, as1, []tmgimap.TMGI{tmgi})
		synctest.Wait()
		check.Equal(r, "the next request may begin", len(begun), 1)

		r.takesNoTime("a flow", func() error {
			b := r.activate(tmgi, 1)
			return r.Deactivate(r.Context(), as1, b.ID)
		})

		afterOldExpiry := voiceRequest(tmgi, 1)
		afterOldExpiry.Start = time.Now().Add(45 * time.Minute)
		_, _, err := r.Activate(r.Context(), as1, afterOldExpiry)
		check.OK(r, err)
	})
}

func TestNoCallEndsForARefreshThatCouldNotBeStored(t *testing.T) {
	configurations := map[string]func(*Settings){
		"a local TMGI":   nil,
		"an issued TMGI": issuedByA,
	}
	for name, configure := range configurations {
		t.Run(name, func(t *testing.T) {
			inRig(t, configure, func(r *rig) {
				b := r.activate(noTMGI, 3)
				// A full disk often still takes the smaller transaction of an expiry.
				r.world.refuseLeases(true)
				for range 4 {
					r.advance(45 * time.Minute)
					check.Is(r, "the refresh", r.refreshOne(b.TMGI), errInjected)
				}
				check.Equal(r, "copies", r.copies(b), 2)
				check.Equal(r, "notices", r.takeNotices(as1), nil)

				r.world.refuseLeases(false)
				r.advance(maxRetryDelay)
				r.checkConsistent(1, 1)

				r.restart()
				r.advance(59 * time.Minute)
				check.Equal(r, "copies before the expiry that was asked for", r.copies(b), 2)

				r.advance(time.Minute)
				check.Equal(r, "copies after it", r.copies(b), 0)
			})
		})
	}
}

func TestACallCanBeStoppedAfterARefreshThatCouldNotBeStored(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 3)
		r.advance(time.Minute)
		r.world.refuseLeases(true)
		check.Is(r, "the refresh", r.refreshOne(b.TMGI), errInjected)
		check.OK(r, r.Deactivate(r.Context(), as1, b.ID))
		check.Equal(r, "copies", r.copies(b), 0)

		r.world.refuseLeases(false)
		r.advance(maxRetryDelay)
		r.checkConsistent(1, 0)
	})
}

func TestAfterAnOutageOfTheStoreEachTMGIHasOneMoreLifetime(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 3)
		r.stop()
		r.advance(2 * time.Hour)
		r.refreshesLost = true
		r.start()
		r.advance(59 * time.Minute)
		r.checkConsistent(1, 1)
		check.Equal(r, "copies", r.copies(b), 2)

		r.advance(time.Minute)
		r.checkConsistent(0, 0)
	})
}
