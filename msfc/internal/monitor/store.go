package monitor

import (
	"fmt"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

// failedChecks is how many checks in a row must find the store failing. An election in etcd takes less.
const failedChecks = 4

// StoreHealth is what is known of the store.
type StoreHealth struct {
	IsEtcd bool
	// Unreachable and Unwritable are nil while it can be reached, and takes every change.
	Unreachable, Unwritable error
	Space                   store.Space
}

// isGood is false too while the store has not been opened.
func (h StoreHealth) isGood() bool {
	return h.Space.Size > 0 && h.Unreachable == nil && h.Unwritable == nil
}

// storeCheck reports only the worst that is wrong with the store, since the rest follows from that.
type storeCheck struct {
	failures int
	wasLow   bool
	// isLowReported keeps a store that fills up at once from being nearly full while its failures are counted.
	isLowReported bool
}

func (c *storeCheck) check(health StoreHealth) []alarm.Condition {
	c.failures++
	if health.Unreachable == nil && health.Unwritable == nil {
		c.failures = 0
	}
	space := health.Space
	if c.wasLow {
		space.Free = int64(float64(space.Free) * clearFraction)
	}
	c.wasLow = space.Low()
	c.isLowReported = c.wasLow && (c.isLowReported || c.failures == 0)

	condition := alarm.Condition{Kind: alarm.Store, Subject: "state.dir", Severity: api.SeverityCritical}
	makeRoom := "free space on the disk of state.dir"
	if health.IsEtcd {
		condition.Subject = "state.etcd"
		makeRoom = "compact and defragment etcd, delete other keys, or raise its --quota-backend-bytes"
	}
	isFailing := c.failures >= failedChecks
	switch {
	case isFailing && health.Unreachable != nil:
		condition.Cause = "unreachable"
		condition.Text = "this msfc cannot use the store, and so cannot lead: " + health.Unreachable.Error()
		condition.Remedy = "check that a majority of etcd's members run, and the network and certificates " +
			"toward them; running calls go on meanwhile"
	case isFailing:
		condition.Cause = "not_writable"
		condition.Text = "new calls are refused, since the store does not take them: " + health.Unwritable.Error()
		condition.Remedy = "if it is full, " + makeRoom + "; otherwise check its disk; running calls go on meanwhile"
	case c.isLowReported:
		const mebibyte = 1 << 20
		condition.Cause = "nearly_full"
		condition.Severity = api.SeverityMinor
		condition.Text = fmt.Sprintf("the store has only %.1f MiB left of %.1f MiB",
			float64(health.Space.Free)/mebibyte, float64(health.Space.Size)/mebibyte)
		condition.Remedy = makeRoom + ", before new calls are refused"
	default:
		return nil
	}
	return []alarm.Condition{condition}
}
