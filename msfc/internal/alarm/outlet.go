package alarm

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/wakeup"
)

// receiver is an operator's system that takes notifications.
type receiver interface {
	// send returns nil once the receiver has the notification, as far as its protocol tells.
	send(context.Context, api.AlarmNotification) error
	// destination differs between two receivers that are not the same system. It may hold a secret.
	destination() string
	// String names the receiver without any secret.
	String() string
}

// outlet keeps one receiver up to date. This file has its queue, and outlet_send.go its worker.
type outlet struct {
	// name is its key under alarms, and the subject of its own alarms.
	name    string
	host    string
	manager *Manager
	// onProgress is called when the receiver has taken a notification.
	onProgress    func()
	queuedSome    wakeup.Signal
	reconfigured  wakeup.Signal
	firstDelivery sync.Once

	mu sync.Mutex
	// receiver is nil while none is configured.
	receiver receiver
	queue    queue
	// standing holds the last raise of each alarm, by its ID, for a new receiver.
	standing map[string]api.Alarm
	// delivered holds the severity with which the receiver has taken each of those. deliveredBefore is
	// the same for the last process.
	delivered       map[string]api.Severity
	deliveredBefore map[string]api.Severity
	counts          outletCounts
}

type outletCounts struct{ delivered, failed, dropped int }

func newOutlet(name, host string, manager *Manager, onProgress func()) *outlet {
	return &outlet{
		name:         name,
		host:         host,
		manager:      manager,
		onProgress:   onProgress,
		queuedSome:   wakeup.New(),
		reconfigured: wakeup.New(),
		queue:        newQueue(),
		standing:     map[string]api.Alarm{},
		delivered:    map[string]api.Severity{},
	}
}

// observe queues a change for the receiver.
func (o *outlet) observe(c change) {
	a := c.alarm
	// A receiver cannot be told that it does not answer.
	if a.Kind == string(receiverKind) && a.Subject == o.name {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()

	switch c.what {
	case raised:
		_, wasStanding := o.standing[a.ID]
		o.standing[a.ID] = a
		o.push(a, !wasStanding)
	case adopted:
		o.standing[a.ID] = a
		if o.deliveredBefore[a.ID] == a.Severity {
			o.delivered[a.ID] = a.Severity
		} else {
			o.push(a, false)
		}
		delete(o.deliveredBefore, a.ID)
	case cleared, abandoned:
		o.forget(a.ID)
		o.push(a, false)
	case handedOver:
		// A raise that came late might follow the next leader's clear. That leader sends the raise itself.
		o.forget(a.ID)
		o.queue.withdraw(a.ID)
	}
}

func (o *outlet) forget(id string) {
	delete(o.standing, id)
	delete(o.delivered, id)
}

// push needs o.mu.
func (o *outlet) push(a api.Alarm, isNews bool) {
	if o.receiver == nil {
		return
	}
	o.counts.dropped += o.queue.push(a, isNews)
	o.queuedSome.Notify()
}

// setReceiver takes nil for none. What waited for the last receiver goes to the new one, and then each
// alarm that stands, if that one is another system.
func (o *outlet) setReceiver(next receiver) {
	o.mu.Lock()
	defer o.mu.Unlock()
	isSame := isSameSystem(o.receiver, next)
	o.receiver = next
	o.reconfigured.Notify()
	if isSame {
		return
	}

	clear(o.delivered)
	o.deliveredBefore = nil
	owed := o.queue.ofClearedAlarms()
	o.queue.items = nil
	oldestFirst := slices.SortedFunc(maps.Values(o.standing), func(a, b api.Alarm) int {
		return a.Since.Compare(b.Since)
	})
	for _, a := range slices.Concat(owed, oldestFirst) {
		o.push(a, false)
	}
}

func isSameSystem(a, b receiver) bool {
	return a != nil && b != nil && a.destination() == b.destination()
}

// next returns the first notification that waits, and its receiver. That is nil if none waits.
func (o *outlet) next() (api.AlarmNotification, receiver) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue.items) == 0 {
		return api.AlarmNotification{}, nil
	}
	item := &o.queue.items[0]
	item.isNews = false
	n := api.AlarmNotification{State: api.AlarmRaised, Alarm: item.alarm, Host: o.host, Sequence: item.sequence}
	if isCleared(item.alarm) {
		n.State = api.AlarmCleared
	}
	return n, o.receiver
}

// markDelivered takes a notification off the queue.
func (o *outlet) markDelivered(n api.AlarmNotification) {
	defer o.onProgress()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.counts.delivered++
	_, isStanding := o.standing[n.ID]
	if o.queue.pop(n.Sequence) && isStanding {
		o.delivered[n.ID] = n.Severity
	}
}

func (o *outlet) markDropped(n api.AlarmNotification) {
	defer o.onProgress()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.counts.dropped++
	o.queue.pop(n.Sequence)
}

func (o *outlet) markFailed() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.counts.failed++
}
