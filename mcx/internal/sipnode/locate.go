package sipnode

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// maxRecords bounds the SRV records of a name that are used, and the addresses of each.
	maxRecords = 16
	// lookupLifetime stands in for the TTL, which Go's resolver does not tell.
	lookupLifetime = 10 * time.Second
	// lookupTimeout leaves time to ask a second name server, after 5 s without an answer from the first.
	lookupTimeout = 8 * time.Second
	// maxRenewalWait is how long a lookup may hold up requests that have an earlier result to use.
	maxRenewalWait = 500 * time.Millisecond
	// unusedLifetime is how long an earlier result is kept for that.
	unusedLifetime = 24 * time.Hour
)

// server is one place to which a hop leads.
type server struct {
	transport string
	addr      netip.AddrPort
	// name is what its certificate must have, for TLS. That is the hop's own host (RFC 3263 4.1).
	// An SRV record's target will not do, since anyone who can forge DNS could choose it.
	name string
}

func (s server) String() string { return s.transport + "://" + s.addr.String() }

func (h Hop) serverAt(addr netip.AddrPort) server {
	s := server{transport: h.Transport, addr: netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())}
	if h.Transport == TLS {
		s.name = h.Host
	}
	return s
}

// target is an SRV record with its addresses, or else the addresses of the hop's own name.
type target struct {
	// service is the name of its SRV record, or empty.
	service          string
	priority, weight uint16
	addrs            []netip.AddrPort
}

// lookup is one search of DNS for a hop. Its results may be read once done is closed.
type lookup struct {
	done    chan struct{}
	targets []target
	err     error
	// earlier is the last result that had a target, or nil.
	earlier []target
	started time.Time
	// finished is zero until then. It is guarded by the locator's lock.
	finished time.Time
}

// locator finds the servers of a hop (RFC 3263 4.2). A hop always names its transport, so NAPTR has no part.
type locator struct {
	resolver *net.Resolver
	work     *workers

	mu      sync.Mutex
	lookups map[Hop]*lookup
	swept   time.Time
}

func newLocator(resolver *net.Resolver, work *workers) *locator {
	return &locator{resolver: resolver, work: work, lookups: map[Hop]*lookup{}}
}

// locate returns at least one server, in the order in which to try them.
func (l *locator) locate(ctx context.Context, hop Hop) ([]server, error) {
	if addr, err := netip.ParseAddr(hop.Host); err == nil {
		return []server{hop.serverAt(netip.AddrPortFrom(addr, hop.portOrDefault()))}, nil
	}
	current, err := l.currentLookup(hop)
	if err != nil {
		return nil, err
	}
	targets, err := current.await(ctx)
	if err != nil {
		return nil, err
	}

	var servers []server
	for _, t := range inOrderOfUse(targets) {
		for _, addr := range t.addrs {
			s := hop.serverAt(addr)
			if !slices.Contains(servers, s) {
				servers = append(servers, s)
			}
		}
	}
	return servers, nil
}

// currentLookup starts one, unless one is under way or has lately found a target.
func (l *locator) currentLookup(hop Hop) (*lookup, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	next := &lookup{done: make(chan struct{}), started: now}
	if last, ok := l.lookups[hop]; ok {
		if last.finished.IsZero() {
			return last, nil
		}
		if last.targets != nil && now.Sub(last.finished) < lookupLifetime {
			return last, nil
		}
		next.earlier = last.targets
	}
	if now.Sub(l.swept) > unusedLifetime {
		l.swept = now
		maps.DeleteFunc(l.lookups, func(_ Hop, old *lookup) bool { return now.Sub(old.started) > unusedLifetime })
	}

	if err := l.work.start(func(ctx context.Context) { l.run(ctx, hop, next) }); err != nil {
		return nil, err
	}
	l.lookups[hop] = next
	return next, nil
}

func (l *locator) run(ctx context.Context, hop Hop, current *lookup) {
	targets, err := l.search(ctx, hop, current.earlier)

	l.mu.Lock()
	defer l.mu.Unlock()
	current.targets = targets
	current.err = err
	current.finished = time.Now()
	close(current.done)
}

func (current *lookup) await(ctx context.Context) ([]target, error) {
	select {
	case <-current.done:
		return current.targets, current.err
	default:
	}

	var waitEnded <-chan time.Time
	if current.earlier != nil {
		waitEnded = time.After(time.Until(current.started.Add(maxRenewalWait)))
	}
	select {
	case <-current.done:
		return current.targets, current.err
	case <-waitEnded:
		return current.earlier, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
