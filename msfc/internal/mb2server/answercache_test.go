package mb2server

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

// ask reports whether a request is known, and otherwise answers it with so many octets.
func (c *answerCache) ask(owner model.Owner, request byte, size int) bool {
	key := requestKey{owner: owner, id: requestID{digest: diameter.Digest{request}}}
	_, known, _ := c.begin(key, requester{})
	if !known {
		c.complete(key, make([]byte, size))
	}
	return known
}

func TestAnswersAreKeptWithinBounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cache := newAnswerCache()

		var known []bool
		for _, request := range []byte{1, 2, 3, 1, 4, 2, 1} {
			known = append(known, cache.ask("a", request, maxCacheSize/4))
		}
		check.Equal(t, "by size", known, []bool{false, false, false, true, false, true, false})

		time.Sleep(answerLifetime + 1)
		check.Equal(t, "by age", cache.ask("a", 1, 1), false)
	})
}

func TestAFloodOfAnswersDisplacesOnlyItsOwn(t *testing.T) {
	cache := newAnswerCache()
	cache.ask("modest", 0, maxCacheSize/3)

	for request := range byte(20) {
		cache.ask("greedy", request, maxCacheSize/10)
	}

	check.Equal(t, "within the limit", cache.size <= maxCacheSize, true)
	check.Equal(t, "the other's answer is kept", cache.ask("modest", 0, 1), true)
	check.Equal(t, "its own oldest is kept", cache.ask("greedy", 0, 1), false)
}

func TestRetransmissionsThatWaitAreBoundedForEachAS(t *testing.T) {
	const proxyInfo = 284
	cache := newAnswerCache()
	large := requester{message: &diameter.Message{Body: wire.Base(proxyInfo, make([]byte, maxWaitingSize/2))}}
	repeatWaits := func(owner model.Owner, request byte) bool {
		key := requestKey{owner: owner, id: requestID{digest: diameter.Digest{request}}}
		_, _, err := cache.begin(key, large)
		check.OK(t, err)
		_, _, err = cache.begin(key, large)
		return err == nil
	}

	waits := []bool{repeatWaits("a", 1), repeatWaits("a", 2), repeatWaits("a", 3), repeatWaits("b", 1)}
	check.Equal(t, "those that wait", waits, []bool{true, true, false, true})

	first := requestKey{owner: "a", id: requestID{digest: diameter.Digest{1}}}
	check.Equal(t, "those that get the answer", len(cache.complete(first, nil)), 1)
	check.Equal(t, "the next after an answer", repeatWaits("a", 4), true)
}
