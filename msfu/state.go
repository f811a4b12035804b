package msfu

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/msfu/internal/store"
)

// stateFiles are those in the state directory. Their faults do not touch readiness, since msfu serves without them.
type stateFiles struct {
	stamp   *store.Stamp
	terms   *store.Terms
	journal *store.Journal
}

// retryWrites returns when ctx is done. The journal retries its own.
func (f stateFiles) retryWrites(ctx context.Context) {
	for {
		select {
		case <-time.After(time.Second):
			f.stamp.Retry()
			f.terms.Retry()
		case <-ctx.Done():
			return
		}
	}
}

func (f stateFiles) metrics() prometheus.Collector {
	failing := prometheus.NewDesc("msfu_state_files_failing", "State files whose last write failed.", nil, nil)
	damaged := prometheus.NewDesc("msfu_state_files_damaged", "State files that could not be read in full at this start.", nil, nil)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		scrape(out).gauge(failing, countTrue(f.stamp.IsFailing(), f.terms.IsFailing(), f.journal.IsFailing()))
		scrape(out).gauge(damaged, countTrue(f.stamp.WasDamaged(), f.terms.WasDamaged(), f.journal.WasDamaged()))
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

// lockState returns the state directory, which is locked until it is closed.
func lockState(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = errors.New("in use by a running msfu")
	} else if err == nil {
		// Wrong rights are a mistake to be mended now. A failing disk is to be lived with.
		err = unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS)
		if !errors.Is(err, unix.EACCES) {
			return dir, nil
		}
	}
	return nil, errors.Join(fmt.Errorf("%s: %w", path, err), dir.Close())
}
