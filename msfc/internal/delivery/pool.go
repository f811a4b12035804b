package delivery

import (
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// EmergencyLevel is the highest ARP level, and the highest DRMP, of an emergency call.
	EmergencyLevel = 2
	// ownFraction says how many workers a tenant may have even if others have all: one for so many of
	// the limit. So a limit that is kept low, to spare a network in trouble, is never passed.
	ownFraction = 32
)

// Tenant is whom work is done for. The emergency calls of an AS are a tenant of their own, so that
// they do not wait behind its other work.
type Tenant struct {
	Owner     model.Owner
	Emergency bool
}

// TenantOf returns whom the work on a bearer is done for.
func TenantOf(b *model.Bearer) Tenant {
	level := b.QoS.ARP.Level
	return Tenant{Owner: b.Owner, Emergency: level != 0 && level <= EmergencyLevel}
}

// pool shares the workers of one priority among tenants.
type pool[K comparable] struct {
	limit, busy int
	tenants     map[Tenant]*backlog[K]
	// waiting lists the backlogs that have keys, the one that was served last at the end.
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

// pop removes the oldest key of the tenant that has the fewest workers, if that may have another.
func (p *pool[K]) pop() (key K, tenant Tenant, ok bool) {
	if len(p.waiting) == 0 {
		return key, tenant, false
	}
	next := 0
	for i, b := range p.waiting {
		if b.busy < p.waiting[next].busy {
			next = i
		}
	}
	b := p.waiting[next]
	if p.busy >= p.limit && b.busy >= p.limit/ownFraction {
		return key, tenant, false
	}
	key = b.keys[0]
	b.keys = b.keys[1:]
	p.waiting = slices.Delete(p.waiting, next, next+1)
	if len(b.keys) > 0 {
		p.waiting = append(p.waiting, b)
	}
	return key, b.tenant, true
}

// addBusy counts workers that begin, or with a negative number end, their work for a tenant.
func (p *pool[K]) addBusy(tenant Tenant, workers int) {
	p.busy += workers
	p.tenants[tenant].busy += workers
}
