package apiserver

import (
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxStreams leaves most connections for other requests. One user gets at most half.
	maxStreams = 128
	// keepAliveInterval is the longest silence on a stream.
	keepAliveInterval = 10 * time.Second
	// batchDelay is how long a stream lets events collect, so that a burst takes few writes.
	batchDelay = 20 * time.Millisecond
)

// eventFilter selects events. A field that is zero selects all, except for recent.
type eventFilter struct {
	tmgi       tmgimap.TMGI
	peer       string
	kindPrefix string
	words      search
	// recent is how many past events the client wants.
	recent int
}

func (r *request) eventFilter(defaultRecent int) eventFilter {
	return eventFilter{
		tmgi:       queryParam(r, "tmgi", tmgimap.Parse, tmgimap.TMGI{}),
		peer:       r.peer(),
		kindPrefix: queryParam(r, "kind", config.Text, ""),
		words:      r.search(),
		recent:     queryParam(r, "recent", config.Number(0, api.MaxLimit), defaultRecent),
	}
}

func (f eventFilter) matches(event *api.Event) bool {
	fieldsMatch := matchesFilter(f.tmgi, event.TMGI) &&
		matchesFilter(f.peer, event.Peer) &&
		strings.HasPrefix(event.Kind, f.kindPrefix)
	if !fieldsMatch {
		return false
	}
	return f.words.matches(func() []string {
		fields := []string{event.Kind, event.Text, event.Peer, event.Target, event.UserPlane, event.User}
		if event.TMGI.IsValid() {
			fields = append(fields, event.TMGI.String(), event.TMGI.Hex())
		}
		return fields
	})
}

// matchingEvents returns the events after an ID that match a filter.
func (s *server) matchingEvents(filter eventFilter, afterID uint64) batch {
	b := s.Events.since(afterID)
	b.events = slices.DeleteFunc(b.events, func(event *api.Event) bool { return !filter.matches(event) })
	return b
}

func lastEvents(count int, events []*api.Event) []*api.Event {
	return events[max(len(events)-count, 0):]
}

func (s *server) listEvents(r *request) (api.Page[*api.Event], error) {
	filter := r.eventFilter(api.DefaultLimit)
	if err := r.validate(); err != nil {
		return api.Page[*api.Event]{}, err
	}
	matches := []*api.Event{} // JSON must have [] and not null.
	err := s.listing.do(r.Context(), func() {
		matches = append(matches, s.matchingEvents(filter, 0).events...)
	})
	return api.Page[*api.Event]{Items: lastEvents(filter.recent, matches), Total: len(matches)}, err
}

// streamEvents sends server-sent events until the client leaves, falls behind or is no longer a user.
func (s *server) streamEvents(w http.ResponseWriter, r *request) error {
	filter := r.eventFilter(0)
	var resumeAfter uint64
	header := r.Header.Get("Last-Event-ID")
	if header != "" {
		resumeAfter = parseParam(r, "Last-Event-ID", header, config.Number[uint64](1, math.MaxInt64))
	}
	if err := r.validate(); err != nil {
		return err
	}

	user := daemon.CallerOf(r.Context()).Name
	if !s.streams.tryAcquire(user) {
		why := fmt.Sprintf("user %s has their share of the %d event streams, which is half at most; close one", user,
			maxStreams)
		return newHTTPError(http.StatusTooManyRequests, why)
	}
	defer s.streams.release(user)
	w.Header().Set("Content-Type", "text/event-stream")
	if r.Method == http.MethodHead {
		return nil
	}

	// Only the first batch can be large, so only it takes the listing semaphore.
	var first batch
	var encoded []byte
	err := s.listing.do(r.Context(), func() {
		first = s.matchingEvents(filter, resumeAfter)
		if resumeAfter == 0 {
			first.events = lastEvents(filter.recent, first.events)
		}
		encoded = encodeBatch(first)
	})
	if err != nil {
		return err
	}
	if writeChunk(w, encoded) {
		s.streamAfter(w, r, filter, first)
	}
	return nil
}

// streamAfter sends the batches that follow one that has been sent.
func (s *server) streamAfter(w http.ResponseWriter, r *request, filter eventFilter, sent batch) {
	for {
		select {
		case <-sent.more:
			time.Sleep(batchDelay)
		case <-time.After(keepAliveInterval):
		case <-r.Context().Done():
			return
		}
		// A reload may have removed the user.
		if _, err := s.Admin.Identify(r.Request); err != nil {
			return
		}
		sent = s.matchingEvents(filter, sent.lastID)
		if !writeChunk(w, encodeBatch(sent)) {
			return
		}
	}
}

// encodeBatch returns a batch as server-sent events. An empty batch becomes a comment, as a keep-alive.
func encodeBatch(b batch) []byte {
	if b.gap {
		gap := api.Event{Time: time.Now().UTC(), Kind: "gap", Trouble: true, Text: "some events are missing here"}
		b.events = slices.Insert(b.events, 0, &gap)
	}
	if len(b.events) == 0 {
		return []byte(":\n\n")
	}

	var encoded []byte
	for _, event := range b.events {
		if event.ID != 0 {
			encoded = fmt.Appendf(encoded, "id: %d\n", event.ID)
		}
		// No member can fail to encode. JSON has no raw line break, so an event's text cannot start a field.
		data, _ := json.Marshal(event)
		encoded = fmt.Appendf(encoded, "data: %s\n\n", data)
	}
	return encoded
}
