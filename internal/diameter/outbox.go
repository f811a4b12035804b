package diameter

import (
	"errors"
	"net"
	"sync"
)

const (
	// maxUnsent is how much may wait for a peer that does not read, in octets.
	maxUnsent = 2 * MaxLength
	// Beyond maxUnsentRelayed, a node behind the peer may have only ownUnsent waiting. So one of them
	// cannot have the connection closed, which all of them need.
	maxUnsentRelayed = maxUnsent * 3 / 4
	ownUnsent        = 64 << 10
	// writeQuantum is how much is written for one node before it is the next one's turn, give or take a message.
	writeQuantum = 64 << 10
)

var (
	errNotRead = errors.New("the peer does not read what it is sent")
	errBacklog = errors.New("too much waits to be sent to that node")
)

// outbox holds the messages that wait to be written, so that no sender blocks. Those for one
// node keep their order, and the nodes behind an agent take turns.
type outbox struct {
	ready chan struct{}

	mu sync.Mutex
	// backlogs is keyed by the node that the messages are for, which is "" for the peer itself.
	backlogs map[string]*backlog
	// size also counts what is being written.
	size int
	// ordered is set once a message has been added that must follow all the others.
	ordered bool
	// why is the reason that the connection is ending, and finished is set when
	// nothing more is to be written after what waits.
	why      error
	finished bool
}

type backlog struct {
	messages [][]byte
	size     int
}

func newOutbox() outbox {
	return outbox{ready: make(chan struct{}, 1), backlogs: map[string]*backlog{}}
}

// add fails with errBacklog if only this message is lost, and otherwise if the connection must end.
func (o *outbox) add(node string, message []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.ordered {
		node = ""
	}
	b := o.backlogs[node]
	if b == nil {
		b = &backlog{}
	}
	total := o.size + len(message)
	if node != "" && total > maxUnsentRelayed && b.size+len(message) > ownUnsent {
		return errBacklog
	}
	if total > maxUnsent {
		return errNotRead
	}
	b.messages = append(b.messages, message)
	b.size += len(message)
	o.backlogs[node], o.size = b, total
	o.signal()
	return nil
}

// keepOrder has all further messages written after those that wait.
func (o *outbox) keepOrder() {
	o.mu.Lock()
	defer o.mu.Unlock()
	all := &backlog{}
	for _, b := range o.backlogs {
		all.messages = append(all.messages, b.messages...)
		all.size += b.size
	}
	o.backlogs = map[string]*backlog{"": all}
	o.ordered = true
}

// take removes a turn's worth of each node's messages. last means that nothing is to be written after them.
func (o *outbox) take() (messages net.Buffers, last bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for node, b := range o.backlogs {
		count := 0
		size := 0
		for count < len(b.messages) && size < writeQuantum {
			size += len(b.messages[count])
			count++
		}
		messages = append(messages, b.messages[:count]...)
		clear(b.messages[:count])
		b.messages = b.messages[count:]
		b.size = b.size - size
		if len(b.messages) == 0 {
			delete(o.backlogs, node)
		}
	}
	if len(o.backlogs) > 0 {
		o.signal()
		return messages, false
	}
	return messages, o.finished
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
		messages, last := o.take()
		written, err := messages.WriteTo(transport)
		if err != nil || last {
			return err
		}
		o.mu.Lock()
		o.size -= int(written)
		o.mu.Unlock()
	}
}
