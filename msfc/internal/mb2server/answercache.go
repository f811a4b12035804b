package mb2server

import (
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// answerLifetime is how long an End-to-End Identifier is unique (RFC 6733 section 3).
	answerLifetime = 4 * time.Minute
	// maxCacheSize bounds the memory of all answers, in octets. Each counts with entryOverhead.
	maxCacheSize  = 64 << 20
	entryOverhead = 160
	// maxWaitingPerRequest is how many retransmissions of one request wait for its answer.
	maxWaitingPerRequest = 3
	// maxWaitingSize bounds the octets of all the retransmissions of one AS that wait.
	maxWaitingSize = 4 << 20
)

// requestKey is what a retransmission has in common with its original.
type requestKey struct {
	owner model.Owner
	id    requestID
}

// requestID tells the requests of one AS apart. An AS that has restarted may use its identifiers again.
type requestID struct {
	digest diameter.Digest
	// generation is that of [restartTracker].
	generation uint64
}

// answerCache makes sure that a retransmitted request gets the first answer, and does nothing twice.
// When the cache is full, the AS that has most in it loses its oldest answer. So no AS loses
// any while it has less than an even part.
type answerCache struct {
	mu      sync.Mutex
	byOwner map[model.Owner]*ownerAnswers
	size    int
}

// ownerAnswers is the part of the cache that belongs to one AS.
type ownerAnswers struct {
	bodies map[requestID][]byte
	// byAge lists the keys of bodies, the oldest first.
	byAge []cacheEntry
	size  int
	// inProgress holds the requests that are being worked on, each with the retransmissions that wait for it.
	inProgress  map[requestID][]requester
	waitingSize int
}

type cacheEntry struct {
	id         requestID
	answeredAt time.Time
}

func newAnswerCache() *answerCache { return &answerCache{byOwner: map[model.Owner]*ownerAnswers{}} }

// begin reports whether a request is a retransmission. If not, the caller must call complete. A
// retransmission gets its answer, or an error, or neither if it is to wait until complete returns it.
func (c *answerCache) begin(key requestKey, from requester) (body []byte, isRetransmission bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	own := c.byOwner[key.owner]
	if own == nil {
		own = &ownerAnswers{bodies: map[requestID][]byte{}, inProgress: map[requestID][]requester{}}
		c.byOwner[key.owner] = own
	}
	c.expire(own, time.Now())

	if body, ok := own.bodies[key.id]; ok {
		return body, true, nil
	}
	if _, ok := own.inProgress[key.id]; ok {
		return nil, true, own.addWaiting(key.id, from)
	}
	own.inProgress[key.id] = nil
	return nil, false, nil
}

// addWaiting has a retransmission wait for the answer. It may take the place of the oldest one that does.
func (own *ownerAnswers) addWaiting(id requestID, from requester) error {
	if own.waitingSize >= maxWaitingSize {
		return tooBusy("the request is being worked on, and too many retransmissions wait; ask again")
	}
	waiting := own.inProgress[id]
	if len(waiting) == maxWaitingPerRequest {
		own.waitingSize -= sizeOfWaiting(waiting[0])
		waiting = slices.Delete(waiting, 0, 1)
	}
	from.message = from.message.Stub()
	own.waitingSize += sizeOfWaiting(from)
	own.inProgress[id] = append(waiting, from)
	return nil
}

func sizeOfWaiting(r requester) int { return len(r.message.Body) + entryOverhead }

// complete stores an answer, and returns the retransmissions that wait for it. A request that did
// nothing has no body, and is tried afresh if it comes again.
func (c *answerCache) complete(key requestKey, body []byte) []requester {
	c.mu.Lock()
	defer c.mu.Unlock()
	own := c.byOwner[key.owner]
	waiting := own.inProgress[key.id]
	delete(own.inProgress, key.id)
	for _, r := range waiting {
		own.waitingSize -= sizeOfWaiting(r)
	}

	if body != nil {
		own.bodies[key.id] = body
		own.byAge = append(own.byAge, cacheEntry{id: key.id, answeredAt: time.Now()})
		own.size += len(body) + entryOverhead
		c.size += len(body) + entryOverhead
		c.trim()
	}
	return waiting
}

// trim brings the cache back within maxCacheSize.
func (c *answerCache) trim() {
	for c.size > maxCacheSize {
		now := time.Now()
		var largest *ownerAnswers
		for _, own := range c.byOwner {
			c.expire(own, now)
			if largest == nil || own.size > largest.size {
				largest = own
			}
		}
		if c.size > maxCacheSize {
			c.forgetOldest(largest)
		}
	}
}

func (c *answerCache) expire(own *ownerAnswers, now time.Time) {
	for len(own.byAge) > 0 && now.Sub(own.byAge[0].answeredAt) > answerLifetime {
		c.forgetOldest(own)
	}
}

func (c *answerCache) forgetOldest(own *ownerAnswers) {
	oldest := own.byAge[0].id
	size := len(own.bodies[oldest]) + entryOverhead
	own.size -= size
	c.size -= size
	delete(own.bodies, oldest)
	own.byAge = own.byAge[1:]
}
