// Package wakeup tells a worker goroutine that there may be work for it.
package wakeup

// Signal wakes one worker, which receives from it and then looks for work. A notification
// is kept while the worker is busy, and several count as one.
type Signal chan struct{}

// New returns a signal that has not been notified.
func New() Signal {
	return make(Signal, 1)
}

// Notify wakes the worker. It never blocks.
func (s Signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}
