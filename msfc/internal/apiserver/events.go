package apiserver

import (
	"container/list"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// maxEvents is how many events are kept.
const maxEvents = 10_000

// Events keeps the latest events in memory. Readers fetch from it at their own pace, so a slow reader
// delays nothing. It only learns that it has missed some events.
type Events struct {
	mu sync.Mutex
	// kept holds each event as an *api.Event, oldest first. bySource indexes the same elements.
	kept     list.List
	bySource map[eventSource][]*list.Element
	nextID   uint64
	// lastDroppedID is the highest ID that has been dropped, or that belongs to an earlier run.
	lastDroppedID uint64
	// arrived is closed by the next event. It is nil while nobody waits.
	arrived chan struct{}
}

// eventSource is who caused an event. The sources share the room for events evenly. They come from the
// code and the configuration, so nobody on the network can make up a new one.
type eventSource struct {
	kind string
	name string
}

// NewEvents returns an empty list. Its IDs start at the time of day, so they follow those of earlier runs.
func NewEvents() *Events {
	first := uint64(time.Now().UnixMicro())
	return &Events{bySource: map[eventSource][]*list.Element{}, nextID: first, lastDroppedID: first - 1}
}

func (e *Events) publish(source eventSource, event api.Event) {
	e.mu.Lock()
	defer e.mu.Unlock()
	event.ID = e.nextID
	event.Time = time.Now().UTC()
	e.nextID++

	element := e.kept.PushBack(&event)
	e.bySource[source] = append(e.bySource[source], element)
	if e.kept.Len() > maxEvents {
		e.dropOldest(e.sourceToTrim(source))
	}
	if e.arrived != nil {
		close(e.arrived)
		e.arrived = nil
	}
}

// sourceToTrim returns a source that has more than an even share of the room: the one that has just added
// an event, or else the largest.
func (e *Events) sourceToTrim(adder eventSource) eventSource {
	evenShare := maxEvents / len(e.bySource)
	if len(e.bySource[adder]) > evenShare {
		return adder
	}
	largest := adder
	for source, events := range e.bySource {
		if len(events) > len(e.bySource[largest]) {
			largest = source
		}
	}
	return largest
}

func (e *Events) dropOldest(source eventSource) {
	events := e.bySource[source]
	oldest := e.kept.Remove(events[0]).(*api.Event)
	e.lastDroppedID = max(e.lastDroppedID, oldest.ID)
	events[0] = nil
	e.bySource[source] = events[1:]
	if len(events) == 1 {
		delete(e.bySource, source)
	}
}

// batch is the events that follow an ID. The events themselves must not be changed.
type batch struct {
	events []*api.Event
	// lastID is the ID to ask with for the next batch.
	lastID uint64
	// gap means that some events after the requested ID have been dropped.
	gap bool
	// more is closed when there is an event after this batch.
	more <-chan struct{}
}

// since returns the events after an ID, or all for 0.
func (e *Events) since(id uint64) batch {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.arrived == nil {
		e.arrived = make(chan struct{})
	}
	b := batch{lastID: e.nextID - 1, gap: id != 0 && id < e.lastDroppedID, more: e.arrived}
	// An ID that has not been given out yet comes from another msfc.
	if id > b.lastID {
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
