package delivery

import (
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// EmergencyLevel is the highest ARP level, and the highest DRMP, of an emergency call.
	EmergencyLevel = 2
	// reservedFraction sets how many workers a tenant may have even when others use all of a limit:
	// the limit divided by this number. For a limit that is kept low to spare a network in trouble
	// that comes to zero, so such a limit is never exceeded.
	reservedFraction = 32
)

// Tenant is the unit among which workers are shared fairly: an AS. Its emergency calls are a tenant
// of their own, so that they do not wait behind its other work.
type Tenant struct {
	Owner     model.Owner
	Emergency bool
}

// TenantOf returns the tenant that the work on a bearer counts against.
func TenantOf(b *model.Bearer) Tenant {
	level := b.QoS.ARP.Level
	return Tenant{Owner: b.Owner, Emergency: level != 0 && level <= EmergencyLevel}
}

// pool shares the workers of one priority among tenants.
type pool[K comparable] struct {
	limit, busy int
	tenants     map[Tenant]*backlog[K]
	// waiting lists the backlogs that have keys. The one that was served last is at the end.
	waiting []*backlog[K]
}

// backlog is one tenant's part of a pool.
type backlog[K comparable] struct {
	tenant Tenant
	keys   []K
	busy   int
}

func (p *pool[K]) push(key K, tenant Tenant) {
	b := p.tenants[tenant]
	if b == nil {
		b = &backlog[K]{tenant: tenant}
		p.tenants[tenant] = b
	}
	if len(b.keys) == 0 {
		p.waiting = append(p.waiting, b)
	}
	b.keys = append(b.keys, key)
}

// pop removes the oldest key of the tenant that has the fewest workers, if that tenant may have another.
func (p *pool[K]) pop() (key K, tenant Tenant, ok bool) {
	if len(p.waiting) == 0 {
		return key, tenant, false
	}
	var leastBusy int
	for i, candidate := range p.waiting {
		if candidate.busy < p.waiting[leastBusy].busy {
			leastBusy = i
		}
	}
	chosen := p.waiting[leastBusy]

	poolIsFull := p.busy >= p.limit
	reserveIsUsed := chosen.busy >= p.limit/reservedFraction
	if poolIsFull && reserveIsUsed {
		return key, tenant, false
	}

	key = chosen.keys[0]
	chosen.keys = chosen.keys[1:]
	p.waiting = slices.Delete(p.waiting, leastBusy, leastBusy+1)
	if len(chosen.keys) > 0 {
		p.waiting = append(p.waiting, chosen)
	}
	return key, chosen.tenant, true
}

// addBusy counts workers that begin, or with a negative number end, their work for a tenant.
func (p *pool[K]) addBusy(tenant Tenant, workers int) {
	p.busy += workers
	p.tenants[tenant].busy += workers
}
