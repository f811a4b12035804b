package apiserver

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

type eventStream struct {
	*rig
	lines *bufio.Scanner
}

// openStream resumes after an ID, unless that is 0.
func (r *rig) openStream(query string, lastID uint64) *eventStream {
	r.Helper()
	request := r.request(http.MethodGet, "/events/stream?"+query)
	if lastID != 0 {
		request.Header.Set("Last-Event-ID", fmt.Sprint(lastID))
	}
	client := &http.Client{Timeout: 3 * check.Timeout}
	response := check.Must(client.Do(request)) //nolint:bodyclose // check.Close does.
	body := check.Close[io.ReadCloser](r, response.Body)
	check.Equal(r, "the status", response.StatusCode, http.StatusOK)
	check.Equal(r, "the type", response.Header["Content-Type"], []string{"text/event-stream"})
	return &eventStream{rig: r, lines: bufio.NewScanner(body)}
}

// next returns the next event of the stream, or a zero event at its end.
func (s *eventStream) next() api.Event {
	s.Helper()
	id := "0"
	for s.lines.Scan() {
		if text, found := strings.CutPrefix(s.lines.Text(), "id: "); found {
			id = text
		}
		data, isData := strings.CutPrefix(s.lines.Text(), "data: ")
		if !isData {
			continue
		}
		s.contract.conforms("Event", []byte(data))
		var event api.Event
		check.OK(s, json.Unmarshal([]byte(data), &event))
		check.Equal(s, "the id field", id, fmt.Sprint(event.ID))
		return event
	}
	check.OK(s, s.lines.Err())
	return api.Event{}
}

func (s *eventStream) expect(want ...string) {
	s.Helper()
	for _, text := range want {
		e := s.next()
		check.Contains(s, fmt.Sprintf("%s %d %s %s", e.Kind, e.Flow, e.Target, e.Text), text)
	}
}

func TestABearersLifeGivesEvents(t *testing.T) {
	r := newRig(t)
	tmgis := r.openStream("kind=tmgi", 0)
	bearers := r.openStream("kind=bearer", 0)
	legs := r.openStream("kind=leg&peer="+as1, 0)

	r.set(func() { r.lteErr = errBroken })
	if _, _, err := r.service.Activate(t.Context(), as1, voice(3)); err == nil {
		t.Fatal("a bearer was activated without a leg")
	}
	b := r.activate(as1, voice(1))
	r.set(func() { r.lteErr = nil })
	legs.expect("leg_down 1 lte", "leg_up 1 lte")
	check.Equal(t, "the failure is forgotten", fetch[api.Bearers](r, "/bearers").Items[0].Legs[0].Why, "")

	r.service.Refresh(t.Context(), as1, []tmgimap.TMGI{b.TMGI})
	check.Must(r.service.Modify(t.Context(), as1, bearer.Modification{ID: b.ID, Area: voice(1, 3).Area}))
	check.OK(t, r.service.Deactivate(t.Context(), as1, b.ID))

	soon := voice(2)
	soon.TMGI = b.TMGI
	soon.Start = time.Now().Add(300 * time.Millisecond)
	r.activate(as1, soon)
	bearers.expect("bearer_activated 1  activated at 192.0.2.1:20000", "bearer_modified 1  has a new area",
		"bearer_ended 1  ended by its AS")
	// On a stalled machine the start time may have passed already.
	e := bearers.next()
	if e.Kind == "bearer_scheduled" {
		bearers.expect("bearer_activated 2")
	}

	check.Must(r.service.Withdraw(t.Context(), b.TMGI))
	r.activate(as1, voice(1))
	check.OK(t, r.service.Revoke(t.Context(), as1))
	bearers.expect("bearer_ended 2  ended by an operator", "bearer_activated 1", "ended as its TMGI expired")
	tmgis.expect("tmgi_allocated", "tmgi_released 0  released by an operator", "tmgi_allocated", "tmgi_expired")
}

func TestAStreamResumesOrSaysWhatItHasMissed(t *testing.T) {
	r := newRig(t)
	publish := func(from, to int) {
		for i := from; i <= to; i++ {
			r.events.publish(eventSource{}, api.Event{Kind: "notice", Text: fmt.Sprint("n", i, ".")})
		}
	}

	publish(1, 5)
	fourth := r.openStream("recent=2", 0).next()
	check.Equal(t, "the first of the last two", fourth.Text, "n4.")
	r.openStream("", fourth.ID).expect("n5.")
	r.openStream("", fourth.ID+1000).expect("gap", "n1.")

	publish(6, maxEvents+4)
	r.openStream("", fourth.ID).expect("n5.")

	publish(0, 0)
	r.openStream("", fourth.ID).expect("gap", "n6.")

	page := fetch[api.Page[api.Event]](r, "/events?recent=1")
	check.Equal(t, "the events kept", page.Total, 10_000)
	check.Equal(t, "the latest", page.Items[0].Text, "n0.")
}

func TestStreamsAreLimitedAndEndWithTheirUser(t *testing.T) {
	r := newRig(t, reader, administrator)
	r.token = reader
	var all []*eventStream
	for range maxStreams / 2 {
		all = append(all, r.openStream("", 0))
	}
	check.Contains(t, r.call(http.StatusTooManyRequests, http.MethodGet, "/events/stream"),
		"user watcher has their share")

	r.token = administrator
	stays := r.openStream("", 0)

	check.OK(t, r.admin.Update(r.settings(administrator)))
	r.log.Warn("a warning")
	stays.expect("a warning")
	for _, stream := range all {
		check.Equal(t, "what a removed user gets", stream.next(), api.Event{})
	}
}

func TestLogLinesBecomeEventsWithinLimits(t *testing.T) {
	r := newRig(t)
	stream := r.openStream("", 0)
	r.log.Debug("too fine")
	r.log.Info("the bearer service publishes its own event for this", "tmgi", "000100-001-01")
	r.log.With("target", "core").Warn("refused",
		"peer", "AS1.example.net",
		"tmgi", "000100-001-01",
		"flow", 2,
		"code", 7,
		"why", "see https://user:secret@core/\n\ndata: {}")

	event := stream.next()
	check.Equal(t, "the kind", event.Kind, "warning")
	check.Equal(t, "the target", event.Target, "core")
	check.Equal(t, "the peer", event.Peer, as1)
	check.Equal(t, "the TMGI", event.TMGI.String(), "000100-001-01")
	check.Equal(t, "the flow", event.Flow, 2)
	check.Equal(t, "trouble", event.Trouble, true)
	check.Equal(t, "the text", event.Text, "refused: see https://…@core/\n\ndata: {} (code 7)")

	for range 2 * maxEvents {
		r.log.Warn("flood", "why", "x")
	}
	r.log.Warn("flood", "peer", as2)
	check.Equal(t, "another's warning, after a flood", fetch[api.Page[api.Event]](r, "/events?peer="+as2).Total, 1)

	r.log.Info("any wording", "event", "peer_connected", "peer", as1, "why", strings.Repeat("x", 1<<20))
	check.Equal(t, "the first, after a flood", fetch[api.Page[api.Event]](r, "/events?search=refused").Total, 1)
	long := fetch[api.Page[api.Event]](r, "/events?kind=peer_connected").Items[0]
	check.Equal(t, "a long one is cut", len(long.Text) < 2000, true)
	check.Equal(t, "the log, which takes only errors", r.logged.String(), "")
}
