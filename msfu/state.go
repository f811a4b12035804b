package msfu

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfu/internal/store"
)

// stateFiles are the files in the state directory. Their faults do not affect readiness, since
// msfu serves without them.
type stateFiles struct {
	stamp     *store.Stamp
	terms     *store.Terms
	journal   *store.Journal
	farErrors *store.FarErrors
}

// keepFarErrors saves what the engine knows of far ends each second, and once more when ctx is done.
func (f stateFiles) keepFarErrors(ctx context.Context, plane *dataPlane) {
	for isRunning := true; isRunning; {
		isRunning = backoff.Sleep(ctx, time.Second)
		var standing []dataplane.FarError
		_, engine := plane.current()
		if engine != nil {
			standing = engine.FarErrors()
		}
		f.farErrors.Save(standing)
	}
}

// retryWrites repeats failed writes each second, until ctx is done. The journal retries by itself.
func (f stateFiles) retryWrites(ctx context.Context) {
	for backoff.Sleep(ctx, time.Second) {
		f.stamp.Retry()
		f.terms.Retry()
	}
}

func (f stateFiles) metrics() prometheus.Collector {
	failing := newDesc("msfu_state_files_failing", "State files whose last write failed.")
	damaged := newDesc("msfu_state_files_damaged", "State files that could not be read in full at this start.")
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		s := scrape(out)
		s.gauge(failing,
			countTrue(f.stamp.IsFailing(), f.terms.IsFailing(), f.journal.IsFailing(), f.farErrors.IsFailing()))
		s.gauge(damaged,
			countTrue(f.stamp.WasDamaged(), f.terms.WasDamaged(), f.journal.WasDamaged(), f.farErrors.WasDamaged()))
	})
}

func countTrue(conditions ...bool) (n int) {
	for _, holds := range conditions {
		if holds {
			n++
		}
	}
	return n
}

// lockStateDir returns the state directory, which stays locked until it is closed.
func lockStateDir(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := lockForWriting(dir); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), dir.Close())
	}
	return dir, nil
}

func lockForWriting(dir *os.File) error {
	err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return errors.New("in use by a running msfu")
	}
	if err != nil {
		return err
	}

	// Wrong permissions are a mistake that the operator should fix now. Any other error is
	// a failing disk, with which msfu still serves.
	err = unix.Faccessat(unix.AT_FDCWD, dir.Name(), unix.W_OK, unix.AT_EACCESS)
	if errors.Is(err, unix.EACCES) {
		return err
	}
	return nil
}
