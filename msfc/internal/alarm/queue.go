package alarm

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// maxQueued is how many notifications wait for one receiver before they are compacted.
const maxQueued = 10_000

// queue holds the notifications that a receiver has yet to take, in order. Its first one may be on its
// way, so only [queue.pop] and [queue.withdraw] remove that.
type queue struct {
	items        []queued
	nextSequence uint64
	// compacted is the length after the last compaction.
	compacted int
}

type queued struct {
	alarm    api.Alarm
	sequence uint64
	// isNews marks a raise of which the receiver cannot have heard before.
	isNews bool
}

// newQueue starts the sequence at the time of day, so that it follows those of earlier runs.
func newQueue() queue { return queue{nextSequence: uint64(time.Now().UnixMicro())} }

// push adds a notification. It returns how many it has dropped to make room.
func (q *queue) push(alarm api.Alarm, isNews bool) (dropped int) {
	q.items = append(q.items, queued{alarm: alarm, sequence: q.nextSequence, isNews: isNews})
	q.nextSequence++
	// If little could be dropped the last time, another try is not worth its cost yet.
	if len(q.items) <= max(maxQueued, 2*q.compacted) {
		return 0
	}
	before := len(q.items)
	q.compact()
	return before - len(q.items)
}

// compact keeps only the last notification of each alarm, and none of an alarm that has come and gone
// before the receiver heard of it. So the receiver still ends with the true state of every alarm.
func (q *queue) compact() {
	waiting := q.items[1:]
	last := map[string]uint64{}
	unheard := map[string]bool{}
	for _, item := range waiting {
		last[item.alarm.ID] = item.sequence
		if item.isNews {
			unheard[item.alarm.ID] = true
		}
	}

	kept := []queued{q.items[0]}
	for _, item := range waiting {
		item.isNews = unheard[item.alarm.ID]
		isSuperseded := item.sequence != last[item.alarm.ID]
		hasComeAndGone := item.isNews && isCleared(item.alarm)
		if !isSuperseded && !hasComeAndGone {
			kept = append(kept, item)
		}
	}
	q.items = kept
	q.compacted = len(kept)
}

// pop removes the first notification, if that still has this sequence number.
func (q *queue) pop(sequence uint64) bool {
	if len(q.items) == 0 || q.items[0].sequence != sequence {
		return false
	}
	q.items[0] = queued{}
	q.items = q.items[1:]
	q.compacted = min(q.compacted, len(q.items))
	return true
}

// withdraw removes the notifications of an alarm.
func (q *queue) withdraw(id string) {
	q.items = slices.DeleteFunc(q.items, func(item queued) bool { return item.alarm.ID == id })
}

// ofClearedAlarms returns the notifications of the alarms that have cleared. Nobody adopts those alarms,
// so only this msfc can send them.
func (q *queue) ofClearedAlarms() []api.Alarm {
	hasCleared := map[string]bool{}
	for _, item := range q.items {
		hasCleared[item.alarm.ID] = isCleared(item.alarm)
	}
	var alarms []api.Alarm
	for _, item := range q.items {
		if hasCleared[item.alarm.ID] {
			alarms = append(alarms, item.alarm)
		}
	}
	return alarms
}

func isCleared(a api.Alarm) bool { return !a.Cleared.IsZero() }
