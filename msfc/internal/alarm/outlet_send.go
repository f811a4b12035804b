package alarm

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/backoff"
)

// causeFailing is for a receiver that takes nothing.
const causeFailing = "failing"

const (
	sendTimeout = 10 * time.Second
	firstPause  = 250 * time.Millisecond
	// longestPause is short, since it delays an alarm, and only one notification is tried at a time.
	longestPause = 5 * time.Second
	// failingAfter is how long a receiver must have failed for that to be an alarm.
	failingAfter = 15 * time.Second
	// maxRejections is how often a receiver may reject one notification before that is dropped. Otherwise
	// a single one that the receiver cannot read would hold up all others for ever.
	maxRejections = 5
)

// errRejected means that a receiver works, but objects to the content of a notification.
var errRejected = errors.New("it rejects the notification")

// failures describes the attempts since a notification last left the queue.
type failures struct {
	count      int
	rejections int
	since      time.Time
}

// run sends the notifications in order, until ctx is done. Once draining is closed, it also returns
// rather than wait for a notification or for another try.
func (o *outlet) run(ctx context.Context, draining <-chan struct{}) {
	var failed failures
	for ctx.Err() == nil {
		n, to := o.next()
		if to == nil {
			o.recovered(&failed)
			if !o.awaitWork(draining) {
				return
			}
			continue
		}
		if o.attempt(ctx, to, n, &failed) {
			continue
		}

		select {
		case <-time.After(backoff.Policy{First: firstPause, Longest: longestPause}.Delay(failed.count)):
		case <-o.reconfigured:
		case <-draining:
			return
		}
	}
}

// awaitWork returns false if there will be no more.
func (o *outlet) awaitWork(draining <-chan struct{}) bool {
	select {
	case <-o.queuedSome:
		return true
	case <-draining:
		_, to := o.next()
		return to != nil
	}
}

// attempt sends a notification once, and reports whether it has left the queue.
func (o *outlet) attempt(ctx context.Context, to receiver, n api.AlarmNotification, failed *failures) bool {
	started := time.Now()
	sendCtx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	err := to.send(sendCtx, n)
	if err == nil {
		o.markDelivered(n)
		o.firstDelivery.Do(func() { o.manager.ClearAdopted(o.isFailingAlarm) })
		o.recovered(failed)
		return true
	}
	err = simplify(err)

	o.markFailed()
	failed.count++
	if failed.count == 1 {
		failed.since = started
		o.manager.log.Info("an alarm could not be sent, and is kept", "receiver", to.String(), "error", err)
	}
	if errors.Is(err, errRejected) {
		failed.rejections++
	}
	if failed.rejections == maxRejections {
		o.markDropped(n)
		o.recovered(failed)
		o.manager.Occurred(o.condition("rejected", fmt.Sprintf("%s has not been told of alarm %s: %v", to, n.ID, err)))
		return true
	}
	if time.Since(failed.since) >= failingAfter {
		failing := o.condition(causeFailing, fmt.Sprintf("%s takes no alarms: %v", to, err))
		o.manager.Set(o.source(), []Condition{failing})
	}
	return false
}

// simplify leaves out the addresses of a socket, since its port differs with each attempt.
func simplify(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer within %s", sendTimeout)
	}
	ofSocket, ok := errors.AsType[*net.OpError](err)
	if ok && ofSocket.Addr != nil {
		return ofSocket.Err
	}
	return err
}

func (o *outlet) recovered(failed *failures) {
	*failed = failures{}
	o.manager.Set(o.source(), nil)
}

func (o *outlet) isFailingAlarm(kind Kind, subject, cause string) bool {
	return kind == receiverKind && subject == o.name && cause == causeFailing
}

func (o *outlet) source() string { return "alarms." + o.name }

func (o *outlet) condition(cause, text string) Condition {
	return Condition{
		Kind:     receiverKind,
		Subject:  o.name,
		Cause:    cause,
		Severity: api.SeverityMajor,
		Text:     text,
		Remedy:   "check the receiver and its log, the way to it, and alarms." + o.name + " in msfc's configuration",
		Local:    true,
	}
}
