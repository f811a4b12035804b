package sipnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
)

var errNoService = errors.New(`its SRV record has the target ".", so it offers no SIP by this transport`)

// servicesOf returns the names of the SRV records to ask for, in order. An empty one stands for the
// addresses of the hop's own name, which come first if it has a port.
func servicesOf(hop Hop) []string {
	services := []string{"_sip._" + hop.Transport + "." + hop.Host, ""}
	if hop.Transport == TLS {
		// RFC 3263 does not have the last, but some domains publish only that.
		services = []string{"_sips._tcp." + hop.Host, "", "_sip._tls." + hop.Host}
	}
	if hop.Port != 0 {
		slices.Reverse(services[:2])
	}
	return services
}

// search returns the targets of the first service that has any. If a name server fails to answer
// for the one that had the earlier targets, those stay, so that its failure stops no announcement.
func (l *locator) search(ctx context.Context, hop Hop, earlier []target) ([]target, error) {
	var failure error
	for _, service := range servicesOf(hop) {
		targets, err := l.searchService(ctx, hop, service)
		if err == nil || errors.Is(err, errNoService) {
			return targets, err
		}
		if !isAbsent(err) && earlier != nil && earlier[0].service == service {
			return earlier, nil
		}
		// A name server's failure says more than a record that is absent.
		if failure == nil || isAbsent(failure) {
			failure = err
		}
	}
	return nil, failure
}

func isAbsent(err error) bool {
	dnsErr, ok := errors.AsType[*net.DNSError](err)
	return ok && dnsErr.IsNotFound
}

func (l *locator) searchService(ctx context.Context, hop Hop, service string) ([]target, error) {
	if service != "" {
		return l.searchSRV(ctx, service)
	}
	addrs, err := l.searchAddresses(ctx, hop.Host, hop.portOrDefault())
	if err != nil {
		return nil, err
	}
	return []target{{addrs: addrs}}, nil
}

// searchSRV leaves out a target whose addresses cannot be found, unless that is so for all.
func (l *locator) searchSRV(ctx context.Context, name string) ([]target, error) {
	srvCtx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	_, records, err := l.resolver.LookupSRV(srvCtx, "", "", name)
	if len(records) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("%s has no SRV record", name))
	}
	if len(records) == 1 && records[0].Target == "." {
		return nil, errNoService
	}

	records = records[:min(len(records), maxRecords)]
	targets := make([]target, len(records))
	failures := make([]error, len(records))
	var searching sync.WaitGroup
	for i, record := range records {
		targets[i] = target{service: name, priority: record.Priority, weight: record.Weight}
		searching.Go(func() { targets[i].addrs, failures[i] = l.searchAddresses(ctx, record.Target, record.Port) })
	}
	searching.Wait()

	targets = slices.DeleteFunc(targets, func(t target) bool { return t.addrs == nil })
	if len(targets) == 0 {
		return nil, failures[0]
	}
	return targets, nil
}

// searchAddresses returns those of IPv4 first.
func (l *locator) searchAddresses(ctx context.Context, name string, port uint16) (found []netip.AddrPort, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	addrs, err := l.resolver.LookupNetIP(ctx, "ip", name)
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(addrs, func(a, b netip.Addr) int { return a.Unmap().BitLen() - b.Unmap().BitLen() })
	for _, addr := range addrs[:min(len(addrs), maxRecords)] {
		found = append(found, netip.AddrPortFrom(addr, port))
	}
	return found, nil
}

// inOrderOfUse sorts by priority. Within one, a target's chance to come next is in proportion to its
// weight, and very small for a weight of 0 (RFC 2782).
func inOrderOfUse(targets []target) []target {
	type entry struct {
		target
		// delay is exponential, with the weight as its rate. The least of several then has that chance.
		delay float64
	}
	const leastWeight = 0.001
	entries := make([]entry, len(targets))
	for i, t := range targets {
		entries[i] = entry{target: t, delay: rand.ExpFloat64() / max(float64(t.weight), leastWeight)}
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.priority, b.priority), cmp.Compare(a.delay, b.delay))
	})

	ordered := make([]target, len(entries))
	for i, e := range entries {
		ordered[i] = e.target
	}
	return ordered
}
