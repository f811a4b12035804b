package mb2server

import (
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// answerLife is how long an End-to-End Identifier is unique (RFC 6733 section 3).
	answerLife = 4 * time.Minute
	// maxAnswers bounds the memory of all answers, in octets, counting answerCost for each.
	maxAnswers = 64 << 20
	answerCost = 160
	// maxRepeats is how many arrivals of one request wait for its answer.
	maxRepeats = 4
)

// requestKey is what a retransmission has in common with its original.
type requestKey struct {
	owner  model.Owner
	digest diameter.Digest
}

// answers makes sure that a retransmitted request gets the first answer, and does
// nothing twice.
type answers struct {
	mu      sync.Mutex
	waiting map[requestKey][]requester
	given   map[requestKey][]byte
	order   []dated
	size    int
}

type dated struct {
	key requestKey
	at  time.Time
}

func newAnswers() *answers {
	return &answers{waiting: map[requestKey][]requester{}, given: map[requestKey][]byte{}}
}

// join reports whether a request is known, and returns its answer if it has one.
// Otherwise the requester is returned by settle, which the first to join must call.
func (a *answers) join(key requestKey, r requester) (body []byte, known bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.forget()
	if body, known = a.given[key]; known {
		return body, true
	}
	others, known := a.waiting[key]
	if len(others) == maxRepeats {
		others = others[1:]
	}
	a.waiting[key] = append(others, r)
	return nil, known
}

// settle returns who waits for an answer. A request that did nothing has no body,
// and is tried afresh if it comes again.
func (a *answers) settle(key requestKey, body []byte) []requester {
	a.mu.Lock()
	defer a.mu.Unlock()
	waiting := a.waiting[key]
	delete(a.waiting, key)
	if body != nil {
		a.given[key], a.order = body, append(a.order, dated{key, time.Now()})
		a.size += len(body) + answerCost
	}
	return waiting
}

func (a *answers) forget() {
	for len(a.order) > 0 && (a.size > maxAnswers || time.Since(a.order[0].at) > answerLife) {
		oldest := a.order[0].key
		a.size -= len(a.given[oldest]) + answerCost
		delete(a.given, oldest)
		a.order = a.order[1:]
	}
}
