package diameter

import (
	"errors"
	"net"
	"sync"
)

// maxUnsent is how much may wait for a peer that does not read, in octets.
const maxUnsent = 2 * MaxLength

// outbox holds the messages that wait to be written, so that no sender blocks.
type outbox struct {
	ready chan struct{}

	mu       sync.Mutex
	messages net.Buffers
	size     int
	// why is the reason that the connection is ending, and finished is set when
	// nothing more is to be written after what waits.
	why      error
	finished bool
}

func newOutbox() outbox { return outbox{ready: make(chan struct{}, 1)} }

func (o *outbox) add(message []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.size += len(message); o.size > maxUnsent {
		return errors.New("the peer does not read what it is sent")
	}
	o.messages = append(o.messages, message)
	o.signal()
	return nil
}

func (o *outbox) signal() {
	select {
	case o.ready <- struct{}{}:
	default:
	}
}

// explain gives the reason for an end that is coming. The first one is kept.
func (o *outbox) explain(why error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.why == nil {
		o.why = why
	}
}

func (o *outbox) reason() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.why
}

// finish makes drain return once it has written what waits.
func (o *outbox) finish(why error) {
	o.explain(why)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.finished = true
	o.signal()
}

// drain writes until it fails or is told to stop. Over TCP, messages that wait
// together share a system call; over SCTP each is a message of its own.
func (o *outbox) drain(transport net.Conn, done <-chan struct{}) error {
	for {
		select {
		case <-o.ready:
		case <-done:
			return nil
		}
		o.mu.Lock()
		messages, finished := o.messages, o.finished
		o.messages = nil
		o.mu.Unlock()
		written, err := messages.WriteTo(transport)
		if err != nil || finished {
			return err
		}
		o.mu.Lock()
		o.size -= int(written)
		o.mu.Unlock()
	}
}
