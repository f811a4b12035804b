package apiserver

import (
	"container/list"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// maxEvents is how many are kept.
const maxEvents = 10_000

// Events keeps the latest events in memory. Readers fetch from it at their own pace, so
// a slow one holds up nothing; it is told what it has missed.
type Events struct {
	mu sync.Mutex
	// kept holds each as an *api.Event, in order. bySource has the same by who caused them.
	kept     list.List
	bySource map[eventSource][]*list.Element
	// next is the ID of the event to come, and dropped the highest that is gone or of an earlier run.
	next, dropped uint64
	// added is closed by the next event. It is nil while nobody waits.
	added chan struct{}
}

// eventSource is one of those who share the room for events. No stranger can make up a new one.
type eventSource struct{ kind, name string }

// NewEvents returns a list whose IDs follow those of earlier runs.
func NewEvents() *Events {
	first := uint64(time.Now().UnixMicro())
	return &Events{bySource: map[eventSource][]*list.Element{}, next: first, dropped: first - 1}
}

func (e *Events) publish(source eventSource, event api.Event) {
	e.mu.Lock()
	defer e.mu.Unlock()
	event.ID, event.Time = e.next, time.Now().UTC()
	e.next++
	e.bySource[source] = append(e.bySource[source], e.kept.PushBack(&event))
	if e.kept.Len() > maxEvents {
		e.dropOldest(e.mustYield(source))
	}
	if e.added != nil {
		close(e.added)
		e.added = nil
	}
}

// mustYield returns a source that has more than an even share: the one that has just added, or else the largest.
func (e *Events) mustYield(source eventSource) eventSource {
	if len(e.bySource[source]) > maxEvents/len(e.bySource) {
		return source
	}
	most := 0
	for other, events := range e.bySource {
		if len(events) > most {
			source = other
			most = len(events)
		}
	}
	return source
}

func (e *Events) dropOldest(source eventSource) {
	events := e.bySource[source]
	oldest := e.kept.Remove(events[0]).(*api.Event)
	e.dropped = max(e.dropped, oldest.ID)
	events[0] = nil
	e.bySource[source] = events[1:]
	if len(events) == 1 {
		delete(e.bySource, source)
	}
}

// batch is the events that follow a place. They must not be changed.
type batch struct {
	events []*api.Event
	// last is the place after them. gap means that others came between, and are gone.
	last uint64
	gap  bool
	more <-chan struct{}
}

// since returns the events after an ID, or all for 0.
func (e *Events) since(id uint64) batch {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.added == nil {
		e.added = make(chan struct{})
	}
	b := batch{last: e.next - 1, gap: id != 0 && id < e.dropped, more: e.added}
	// An ID from the future is that of another msfc.
	if id > b.last {
		b.gap = true
		id = 0
	}
	for element := e.kept.Back(); element != nil; element = element.Prev() {
		event := element.Value.(*api.Event)
		if event.ID <= id {
			break
		}
		b.events = append(b.events, event)
	}
	slices.Reverse(b.events)
	return b
}

// latest returns the last event that is wanted, if one is still kept.
func (e *Events) latest(wanted func(api.Event) bool) (api.Event, bool) {
	for _, event := range slices.Backward(e.since(0).events) {
		if wanted(*event) {
			return *event, true
		}
	}
	return api.Event{}, false
}
