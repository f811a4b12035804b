package bench

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// pace does n steps, a gap apart. After a stall it goes on, and does not catch up.
func pace(ctx context.Context, n int, gap time.Duration, step func(i int) error) error {
	due := readClock(unix.CLOCK_MONOTONIC)
	for i := range n {
		due = max(due+gap, readClock(unix.CLOCK_MONOTONIC))
		sleepUntil(due)
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := step(i); err != nil {
			return err
		}
	}
	return nil
}

// sleepUntil waits for a time of CLOCK_MONOTONIC. The runtime's own timers are only good to a millisecond.
func sleepUntil(due time.Duration) {
	at := unix.NsecToTimespec(int64(due))
	for {
		err := unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &at, nil)
		if !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

func readClock(id int32) time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(id, &t) // A process that has ended shows as loss.
	return time.Duration(t.Nano())
}

// quantile sorts the values in place.
func quantile[T float64 | time.Duration](values []T, q float64) T {
	slices.Sort(values)
	return values[int(q*float64(len(values)-1))]
}

func quantileMillis(times []time.Duration, q float64) float64 {
	return quantile(times, q).Seconds() * 1000
}
