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
	// maxStreams leaves most connections for other requests. One user gets half.
	maxStreams = 128
	// signOfLife is the longest silence on a stream.
	signOfLife = 10 * time.Second
	// gathering is how long a stream lets events collect, so that a burst is few writes.
	gathering = 20 * time.Millisecond
)

type eventFilter struct {
	tmgi       tmgimap.TMGI
	peer, kind string
	words      search
	recent     int
}

func (r *request) eventFilter(recent int) eventFilter {
	return eventFilter{
		tmgi: parameter(r, "tmgi", tmgimap.Parse, tmgimap.TMGI{}), peer: r.peer(), kind: parameter(r, "kind", config.Text, ""),
		words: r.search(), recent: parameter(r, "recent", config.Number(0, api.MaxLimit), recent),
	}
}

func (f eventFilter) keep(events []*api.Event) []*api.Event {
	return slices.DeleteFunc(events, func(e *api.Event) bool {
		return !passes(f.tmgi, e.TMGI) || !passes(f.peer, e.Peer) || !strings.HasPrefix(e.Kind, f.kind) || !f.words.finds(func() []string {
			fields := []string{e.Kind, e.Text, e.Peer, e.Target, e.UserPlane, e.User}
			if e.TMGI.IsValid() {
				fields = append(fields, e.TMGI.String(), e.TMGI.Hex())
			}
			return fields
		})
	})
}

func last(n int, events []*api.Event) []*api.Event { return events[max(len(events)-n, 0):] }

func (s *server) events(r *request) (api.Page[*api.Event], error) {
	filter := r.eventFilter(api.DefaultLimit)
	if err := r.mistake(); err != nil {
		return api.Page[*api.Event]{}, err
	}
	matches := []*api.Event{}
	err := s.listing.do(r.Context(), func() { matches = append(matches, filter.keep(s.Events.since(0).events)...) })
	return api.Page[*api.Event]{Items: last(filter.recent, matches), Total: len(matches)}, err
}

// stream sends server-sent events until the client leaves, falls behind or is no user any more.
func (s *server) stream(w http.ResponseWriter, r *request) error {
	filter := r.eventFilter(0)
	resume := uint64(0)
	id := r.Header.Get("Last-Event-ID")
	if id != "" {
		resume = parse(r, "Last-Event-ID", id, config.Number[uint64](1, math.MaxInt64))
	}
	if err := r.mistake(); err != nil {
		return err
	}
	user := daemon.CallerOf(r.Context()).Name
	if !s.streams.take(user) {
		why := fmt.Sprintf("user %s has their share of the %d event streams, which is half at most; close one", user, maxStreams)
		return refuse(http.StatusTooManyRequests, why)
	}
	defer s.streams.giveBack(user)
	w.Header().Set("Content-Type", "text/event-stream")
	if r.Method == http.MethodHead {
		return nil
	}
	var b batch
	var text []byte
	err := s.listing.do(r.Context(), func() {
		b = s.Events.since(resume)
		b.events = filter.keep(b.events)
		if resume == 0 {
			b.events = last(filter.recent, b.events)
		}
		text = encode(b)
	})
	if err != nil {
		return err
	}
	for send(w, text) {
		select {
		case <-b.more:
			time.Sleep(gathering)
		case <-time.After(signOfLife):
		case <-r.Context().Done():
			return nil
		}
		if _, err := s.Admin.Identify(r.Request); err != nil {
			break
		}
		b = s.Events.since(b.last)
		b.events = filter.keep(b.events)
		text = encode(b)
	}
	return nil
}

func encode(b batch) (text []byte) {
	if b.gap {
		gap := api.Event{Time: time.Now().UTC(), Kind: "gap", Trouble: true, Text: "some events are missing here"}
		b.events = slices.Insert(b.events, 0, &gap)
	}
	for _, e := range b.events {
		if e.ID != 0 {
			text = fmt.Appendf(text, "id: %d\n", e.ID)
		}
		data, _ := json.Marshal(e) // No member can fail. JSON has no raw line break, so no text can start a field.
		text = fmt.Appendf(text, "data: %s\n\n", data)
	}
	if text == nil {
		return []byte(":\n\n")
	}
	return text
}
