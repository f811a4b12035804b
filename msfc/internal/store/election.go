package store

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/msf-gateway/msf/internal/backoff"
)

var errNotFresh = errors.New("will not start an empty state, which would end every bearer")

// Join waits until etcd answers, and returns the epoch of the state. It starts a state if
// there is none, unless dir has one that should be migrated first.
func (c *Cluster) Join(ctx context.Context, dir string) (epoch uint32, err error) {
	for {
		polled, err := c.poll(ctx)
		switch {
		case errors.Is(err, errDamaged):
			return 0, c.explainUnusable(err)
		case err != nil: // It is tried again.
		case polled.settings.hasState():
			c.recordResult(nil)
			return c.epochOf(polled.settings)
		case polled.leader == nil:
			err = c.createState(ctx, filepath.Join(dir, FileName))
			if errors.Is(err, errNotFresh) {
				return 0, err
			}
		}

		c.recordResult(err)
		if !backoff.Sleep(ctx, pollInterval) {
			return 0, ctx.Err()
		}
	}
}

func (c *Cluster) epochOf(settings image) (uint32, error) {
	var state decodedState
	if err := state.readSettings(settings); err != nil {
		return 0, c.explainUnusable(err)
	}
	return state.epoch, nil
}

// createState starts an empty state, unless the file at path shows that this is not the first start.
func (c *Cluster) createState(ctx context.Context, path string) error {
	exists, err := inspect(path)
	if errors.Is(err, errMoved) {
		return fmt.Errorf("%w: %s says that its state was moved, and %s has none; "+
			"check state.etcd, or delete that file", errNotFresh, path, c)
	}
	if exists {
		return fmt.Errorf("%w: %s has a state, and %s has none; run msfc migrate, or delete that file",
			errNotFresh, path, c)
	}

	lease, err := c.campaign(ctx)
	if lease == nil {
		return err
	}
	err = c.createStateIfEmpty(lease)
	return errors.Join(err, lease.close())
}

func (c *Cluster) createStateIfEmpty(lease *leaderLease) error {
	records, _, err := lease.read()
	isPartial := err == nil && len(records) > 0 && !records.hasState()
	if isPartial || errors.Is(err, errDamaged) {
		return fmt.Errorf("%w: %s holds part of one, or a damaged one; run msfc migrate or msfc restore again",
			errNotFresh, c)
	}
	if err != nil {
		return err
	}
	if len(records) > 0 {
		return nil // Another msfc has been quicker.
	}

	records = emptyState(c.wall())
	if err := lease.commit(records, records.digest()); err != nil {
		return err
	}
	WarnOfNew(c.log, c.String())
	return nil
}

// Lead stands by until this process is the leader, and returns its store. It fails only
// when ctx is done, or for a state that it cannot read.
func (c *Cluster) Lead(ctx context.Context) (*Store, error) {
	stopMeasuring := c.measureAsStandby(ctx)
	defer stopMeasuring()
	for {
		polled, err := c.poll(ctx)
		switch {
		case err != nil: // It is tried again.
		case !polled.settings.hasState():
			// No new state is started here: media goes on meanwhile, and a new state would end it.
			err = errors.New("the state has gone; run msfc restore, or restart msfc to begin afresh")
		case !c.heldByOther(polled.leader):
			var store *Store
			var fatal error
			store, fatal, err = c.takeOver(ctx)
			if store != nil || fatal != nil {
				c.recordResult(nil)
				return store, fatal
			}
		}

		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		c.recordResult(err)
		backoff.Sleep(ctx, pollInterval)
	}
}

// takeOver tries once to become the leader. It returns fatal for a state that cannot be read, and err for
// a failure that is worth another try. All results are nil if another msfc was first.
func (c *Cluster) takeOver(ctx context.Context) (store *Store, fatal, err error) {
	lease, err := c.campaign(ctx)
	if lease == nil {
		return nil, nil, err
	}
	stopWatching := context.AfterFunc(ctx, func() { lease.depose(fmt.Errorf("%w: it is stopping", ErrDeposed)) })
	defer stopWatching()

	state, err := load(lease)
	unreadable := errors.Is(err, errDamaged) || errors.Is(err, errNewerFormat) || errors.Is(err, errMoved)
	if unreadable {
		return nil, errors.Join(c.explainUnusable(err), lease.close()), nil
	}
	if err != nil {
		return nil, nil, errors.Join(err, lease.close())
	}

	store, err = c.beginTerm(lease, state)
	if err != nil {
		return nil, nil, errors.Join(err, lease.close())
	}
	return store, nil, nil
}

// beginTerm finishes what the last leader has left half done, and stores the next term.
func (c *Cluster) beginTerm(lease *leaderLease, state *decodedState) (*Store, error) {
	hadOutage, err := lease.hasOutageMark()
	if err != nil {
		return nil, err
	}
	state.hadOutage = hadOutage
	state.term++

	if c.clock == nil {
		c.clock = clockAt(c.wall().Add(state.skew), c.wall)
	}
	lease.leaderClock.Store(c.clock)

	sealer := newSealer(lease, state)
	if err := lease.finishJournal(); err != nil {
		return nil, err
	}
	if err := sealer.commit(nil); err != nil { // The new term is among its deferred writes.
		return nil, err
	}
	lease.goroutines.Go(lease.heartbeat)
	return newStore(sealer, state, c.clock), nil
}
