package apiserver

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// pathCacheAge is how long the state of the paths is cached, and also how long a refresh may take.
	pathCacheAge = time.Second
	maxPaths     = 1024
)

// path is the way from a user plane to a target. The legs that share a path are up or down together, so
// asking about one bearer gives the state of thousands. The target stands for its source address and for
// a fixed port, and the QCI for a DSCP, since the host may route by each of those.
type path struct {
	node   string
	target string
	to     netip.Addr
	qci    uint8
}

func pathOf(node string, b model.Bearer, id copyID) path {
	return path{node: node, target: id.target, to: id.tunnel.Addr(), qci: b.QoS.QCI}
}

// pathCache remembers which paths are down, and why.
type pathCache struct {
	mu        sync.Mutex
	refreshed time.Time
	// faults has "" for a path that is up. A refresh replaces the map, and never changes it.
	faults map[path]string
}

// pathFaults returns why each path is down. The caller must not change the map.
func (s *server) pathFaults(ctx context.Context, term *Term) map[path]string {
	cache := &s.paths
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if time.Since(cache.refreshed) < pathCacheAge {
		return cache.faults
	}

	samples, faults := term.samplePaths(cache.faults)
	// Other requests wait for this refresh too, so it continues if its own client leaves.
	readings := s.readCounters(context.WithoutCancel(ctx), term, samples, pathCacheAge)
	for i, sample := range samples {
		node := term.nodeOf(sample.Bearer)
		for id, usage := range readings[i].copies {
			faults[pathOf(node, sample.Bearer, id)] = usage.Down
		}
	}
	cache.refreshed = time.Now()
	cache.faults = faults
	return faults
}

// samplePaths finds the paths that are in use, and enough bearers to cover them all. Each path starts
// with its previous fault, which stands until a user plane says otherwise.
func (t *Term) samplePaths(previous map[path]string) (samples []bearerEntry, faults map[path]string) {
	faults = map[path]string{}
	for b := range t.allBearers() {
		node := t.nodeOf(b.Bearer)
		known := len(faults)
		if node == "" || b.State != model.Active || known >= maxPaths {
			continue
		}
		for _, each := range b.Copies() {
			key := pathOf(node, b.Bearer, copyID{target: each.Target, tunnel: each.Tunnel})
			faults[key] = previous[key]
		}
		if len(faults) > known {
			samples = append(samples, b)
		}
	}
	return samples, faults
}
