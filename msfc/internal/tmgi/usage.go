package tmgi

import "github.com/msf-gateway/msf/tmgimap"

// Used returns how many TMGIs of a range are not free, and how many it has. The count is kept up to date for
// the range that was last asked for, so only a new range costs a walk through the leases.
func (r *Registry) Used(within Range) (used, size int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if within != r.counted {
		r.counted = within
		r.used = 0
		for tmgi := range r.leases {
			r.count(tmgi, +1)
		}
	}
	return r.used, int(within.size())
}

// count needs r.mu.
func (r *Registry) count(tmgi tmgimap.TMGI, delta int) {
	id := tmgi.ServiceID()
	isInRange := tmgi.PLMN() == r.counted.PLMN && id >= r.counted.ServiceIDs[0] && id <= r.counted.ServiceIDs[1]
	if isInRange {
		r.used += delta
	}
}
