package pfcp

import (
	"hash/maphash"
	"net/netip"
	"time"
)

const (
	// MaxTimeout is the longest T1 whose retransmissions are all recognised.
	MaxTimeout         = 5 * time.Second
	maxCachedResponses = 1 << 16
)

// responseCache keeps recent responses, to repeat them for retransmitted requests.
// A duplicate is the same bytes from the same place: the sequence number alone
// would match a new request from a process that has restarted.
type responseCache struct {
	seed      maphash.Seed
	responses map[requestKey][]byte
	order     []cacheEntry
}

type requestKey struct {
	from netip.AddrPort
	hash uint64
}

type cacheEntry struct {
	key requestKey
	at  time.Time
}

func newResponseCache() *responseCache {
	return &responseCache{seed: maphash.MakeSeed(), responses: map[requestKey][]byte{}}
}

// find returns the response to an earlier copy of a request. That is nil if it has been revoked.
func (c *responseCache) find(from netip.AddrPort, request []byte) (response []byte, found bool) {
	c.evict()
	response, found = c.responses[c.keyOf(from, request)]
	return response, found
}

// evict drops the responses whose requests can no longer be retransmitted, and makes room for one more.
func (c *responseCache) evict() {
	for len(c.order) > 0 {
		oldest := c.order[0]
		isExpired := time.Since(oldest.at) > maxAttempts*MaxTimeout
		if !isExpired && len(c.order) < maxCachedResponses {
			return
		}
		delete(c.responses, oldest.key)
		c.order = c.order[1:]
	}
}

func (c *responseCache) keyOf(from netip.AddrPort, request []byte) requestKey {
	return requestKey{from: from, hash: maphash.Bytes(c.seed, request)}
}

func (c *responseCache) revoke(from netip.AddrPort) {
	for key := range c.responses {
		if key.from == from {
			c.responses[key] = nil
		}
	}
}

func (c *responseCache) add(from netip.AddrPort, request, response []byte) {
	key := c.keyOf(from, request)
	c.responses[key] = response
	c.order = append(c.order, cacheEntry{key: key, at: time.Now()})
}
