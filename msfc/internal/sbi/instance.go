package sbi

import (
	"cmp"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"time"
)

// Instance is a producer that the NRF lists. It never changes.
type Instance struct {
	ID string
	// roots holds the apiRoots of each service by its name, the preferred one first.
	roots        map[string][]string
	rank         rank
	recoveryTime string
}

// Serves reports whether a URL is under one of the instance's apiRoots.
func (i *Instance) Serves(resource string) bool {
	_, _, found := i.split(resource)
	return found
}

// SharesAddress reports whether two instances have an apiRoot in common, as one that took a new ID has.
func (i *Instance) SharesAddress(other *Instance) bool {
	for name, roots := range i.roots {
		if slices.ContainsFunc(other.roots[name], func(root string) bool { return slices.Contains(roots, root) }) {
			return true
		}
	}
	return false
}

// Continues reports whether nothing in two listings suggests a restart or another producer.
func (i *Instance) Continues(earlier *Instance) bool {
	return i.ID == earlier.ID && i.recoveryTime == earlier.recoveryTime && i.SharesAddress(earlier)
}

// split returns the apiRoots that lead to one of the instance's URLs, its own first, and all that follows that.
func (i *Instance) split(resource string) (ordered []string, rest string, found bool) {
	for name, roots := range i.roots {
		for n, root := range roots {
			if path, ok := strings.CutPrefix(resource, root+"/"+name+"/"); ok {
				return slices.Concat([]string{root}, roots[:n], roots[n+1:]), "/" + name + "/" + path, true
			}
		}
	}
	return nil, "", false
}

// rank is a place in the order of RFC 2782, which TS 29.510 clause 6.1.6.2.3 prescribes. The lower is preferred.
type rank struct {
	priority int
	// random orders those of one priority. The chance to have the lowest is in proportion to the capacity.
	random float64
}

func (r rank) compare(other rank) int {
	return cmp.Or(cmp.Compare(r.priority, other.priority), cmp.Compare(r.random, other.random))
}

// ranker makes random choices that stay the same from one answer of the NRF to the next.
type ranker struct{ seed maphash.Seed }

func (r ranker) rank(name string, priority, capacity int) rank {
	// RFC 2782 gives a weight of 0 a very small chance.
	const leastWeight = 0.001
	uniform := (float64(maphash.String(r.seed, name)) + 1) / (1 << 64)
	// Of exponential variables, each is the least with a chance in proportion to its rate.
	return rank{priority: priority, random: -math.Log(uniform) / max(float64(capacity), leastWeight)}
}

// instanceOf returns nil unless a profile offers all that the options ask for. The instance ranks as the
// least preferred of those services does.
func (r ranker) instanceOf(p profile, options *Options) *Instance {
	wanted := options.Instance == "" || strings.EqualFold(p.ID, options.Instance)
	if p.Status != statusRegistered || !wanted {
		return nil
	}
	instance := &Instance{ID: p.ID, roots: map[string][]string{}, recoveryTime: p.RecoveryTime}
	for _, name := range options.Services {
		roots, best := r.rootsOf(p, name, options)
		if len(roots) == 0 {
			return nil
		}
		instance.roots[name] = roots
		priority, capacity := best.weighting(p)
		serviceRank := r.rank(p.ID, priority, capacity)
		if serviceRank.compare(instance.rank) > 0 {
			instance.rank = serviceRank
		}
	}
	return instance
}

// rootsOf returns a profile's apiRoots for a service in the order of preference, and the service instance of the first.
func (r ranker) rootsOf(p profile, name string, options *Options) (roots []string, best service) {
	needsTLS := options.TLS != nil && options.SCP == nil
	ranks := map[string]rank{}
	owners := map[string]service{}
	for _, s := range firstOf(p.servicesNamed(name), maxEndpoints) {
		if needsTLS && s.Scheme != "https" {
			continue
		}
		priority, capacity := s.weighting(p)
		for _, root := range s.apiRoots(p, options.SCP != nil) {
			ranks[root] = r.rank(root, priority, capacity)
			owners[root] = s
		}
	}
	if len(ranks) == 0 {
		return nil, service{}
	}
	roots = slices.SortedFunc(maps.Keys(ranks), func(a, b string) int { return ranks[a].compare(ranks[b]) })
	return firstOf(roots, maxEndpoints), owners[roots[0]]
}

// failedRoots remembers when apiRoots last gave no answer.
type failedRoots struct {
	mu sync.Mutex
	at map[string]time.Time
}

func (f *failedRoots) add(root string) {
	const memory = 24 * time.Hour
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.at, func(_ string, at time.Time) bool { return time.Since(at) > memory })
	f.at[root] = time.Now()
}

// putLast sorts by the time of the last failure, so that an apiRoot stays in use for as long as it works.
func (f *failedRoots) putLast(roots []string) []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.SortedStableFunc(slices.Values(roots), func(a, b string) int { return f.at[a].Compare(f.at[b]) })
}
