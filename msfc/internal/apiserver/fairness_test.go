package apiserver

import (
	"context"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/test/check"
)

func TestOnePeerDoesNotPushOutAnothersEvents(t *testing.T) {
	r := newRig(t)
	r.activate(as2, voice(2))
	last := r.events.since(0).lastID

	for range 2 * maxEvents {
		r.events.Observe(bearer.Transition{Owner: as1, Held: true})
	}
	r.activate(as2, voice(2))

	check.Equal(t, "those of the quiet peer", fetch[api.Page[api.Event]](r, "/events?peer="+as2).Total, 4)
	check.Equal(t, "all", len(r.events.since(0).events), maxEvents)
	resumed := r.events.since(last)
	check.Equal(t, "a stream that resumes has a gap", resumed.gap, true)
	check.Equal(t, "its events", len(resumed.events), maxEvents-2)
}

func TestUsersAreServedRoundRobin(t *testing.T) {
	contexts := userContexts(t, reader, administrator)
	synctest.Test(t, func(t *testing.T) {
		s := newFairSemaphore(1)
		var order []string
		check.OK(t, s.acquire(t.Context()))
		var waiting sync.WaitGroup
		for _, user := range []string{reader, reader, reader, reader, administrator} {
			waiting.Go(func() { _ = s.do(contexts[user], func() { order = append(order, user) }) })
			synctest.Wait()
		}

		s.release()
		waiting.Wait()
		check.Equal(t, "the order", order, []string{reader, administrator, reader, reader, reader})
	})
}

// userContexts returns the context of a request by each user.
func userContexts(t *testing.T, users ...string) map[string]context.Context {
	r := newRig(t, users...)
	given := make(chan context.Context, 1)
	r.admin.Handle(api.Root+"/context", daemon.Reader, func(_ http.ResponseWriter, request *http.Request) {
		given <- request.Context()
	})
	contexts := map[string]context.Context{}
	for _, user := range users {
		r.token = user
		response, err := r.client.Do(r.request(http.MethodGet, "/context"))
		check.OK(t, err)
		check.OK(t, response.Body.Close())
		contexts[user] = context.WithoutCancel(<-given)
	}
	return contexts
}
