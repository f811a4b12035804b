package admission

import (
	"fmt"
	"maps"
	"sync"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Usage is what counts against quotas.
type Usage struct {
	TMGIs, Bearers int
	// Bitrate is the sum of the guaranteed rates.
	Bitrate uint64
	// PeakRate is the sum of the maximum rates.
	PeakRate uint64
}

// Add returns the sum of two usages.
func (u Usage) Add(other Usage) Usage {
	return Usage{
		TMGIs:    u.TMGIs + other.TMGIs,
		Bearers:  u.Bearers + other.Bearers,
		Bitrate:  u.Bitrate + other.Bitrate,
		PeakRate: u.PeakRate + other.PeakRate,
	}
}

func (u Usage) subtract(other Usage) Usage {
	return Usage{
		TMGIs:    u.TMGIs - other.TMGIs,
		Bearers:  u.Bearers - other.Bearers,
		Bitrate:  u.Bitrate - other.Bitrate,
		PeakRate: u.PeakRate - other.PeakRate,
	}
}

// UsageOf returns what one bearer uses.
func UsageOf(q model.QoS) Usage {
	return Usage{Bearers: 1, Bitrate: uint64(q.Guaranteed), PeakRate: uint64(q.Maximum)}
}

// Quotas counts what each owner uses, and refuses what would exceed its policy. A reservation counts
// at once, so concurrent requests cannot exceed a quota together. The zero value is ready for use.
type Quotas struct {
	mu   sync.Mutex
	used map[model.Owner]Usage
}

// ReserveTMGIs reserves count TMGIs. If the quota allows fewer, it reserves those and returns an error too.
func (q *Quotas) ReserveTMGIs(owner model.Owner, policy Policy, count int) (reserved int, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()

	available := max(policy.MaxTMGIs-q.used[owner].TMGIs, 0)
	if policy.MaxTMGIs > 0 && count > available {
		count = available
		err = fmt.Errorf("%w: the peer may hold %d TMGIs", model.ErrQuota, policy.MaxTMGIs)
	}
	q.replace(owner, Usage{}, Usage{TMGIs: count})
	return count, err
}

// ReserveBearer reserves what one bearer uses, or refuses it if that would exceed a quota.
func (q *Quotas) ReserveBearer(owner model.Owner, policy Policy, qos model.QoS) error {
	q.mu.Lock()
	defer q.mu.Unlock()

	used := q.used[owner]
	after := used.Add(UsageOf(qos))
	if policy.MaxBearers > 0 && after.Bearers > policy.MaxBearers {
		return fmt.Errorf("%w: the peer may have %d bearers", model.ErrQuota, policy.MaxBearers)
	}
	if policy.MaxBitrate > 0 && after.Bitrate > policy.MaxBitrate {
		return fmt.Errorf("%w: the peer may be guaranteed %d bit/s, and has %d",
			model.ErrQuota, policy.MaxBitrate, used.Bitrate)
	}
	if policy.MaxPeakRate > 0 && after.PeakRate > policy.MaxPeakRate {
		return fmt.Errorf("%w: the peer's maximum rates may add up to %d bit/s, and it has %d",
			model.ErrQuota, policy.MaxPeakRate, used.PeakRate)
	}

	q.replace(owner, Usage{}, UsageOf(qos))
	return nil
}

// Replace changes a part of an owner's usage. The value before must have been reserved or counted before.
func (q *Quotas) Replace(owner model.Owner, before, after Usage) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.replace(owner, before, after)
}

func (q *Quotas) replace(owner model.Owner, before, after Usage) {
	if q.used == nil {
		q.used = map[model.Owner]Usage{}
	}
	q.used[owner] = q.used[owner].Add(after).subtract(before)
}

// All returns the usage of every owner that has had any, configured or not.
func (q *Quotas) All() map[model.Owner]Usage {
	q.mu.Lock()
	defer q.mu.Unlock()
	return maps.Clone(q.used)
}
