package diameter

import (
	"errors"
	"net"
	"sync"

	"github.com/msf-gateway/msf/internal/wakeup"
)

const (
	// maxUnsent is how much may wait for a peer that does not read, in octets.
	maxUnsent = 2 * MaxLength
	// Once maxUnsentRelayed is queued, each node behind the peer may have only maxUnsentPerNode. So one of
	// them cannot get the connection closed, which all of them need.
	maxUnsentRelayed = maxUnsent * 3 / 4
	maxUnsentPerNode = 64 << 10
	// writeQuantum is how much is written for one node before the next node's messages, give or take a message.
	writeQuantum = 64 << 10
)

var (
	errPeerNotReading = errors.New("the peer does not read what it is sent")
	errBacklogFull    = errors.New("too much waits to be sent to that node")
)

// outbox holds the messages that wait to be written, so that no sender blocks. Those for one
// node keep their order, and the nodes behind an agent are served round-robin.
type outbox struct {
	ready wakeup.Signal
	// onTake sees each message in the order in which they are written. It must not block.
	onTake func(node string, message []byte)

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
	return outbox{ready: wakeup.New(), onTake: func(string, []byte) {}, backlogs: map[string]*backlog{}}
}

// add queues a message. It returns errBacklogFull if only this message is lost, and errPeerNotReading if
// the connection must end.
func (o *outbox) add(node string, message []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.ordered {
		node = ""
	}
	queue := o.backlogs[node]
	if queue == nil {
		queue = &backlog{}
	}

	total := o.size + len(message)
	if node != "" && total > maxUnsentRelayed && queue.size+len(message) > maxUnsentPerNode {
		return errBacklogFull
	}
	if total > maxUnsent {
		return errPeerNotReading
	}

	queue.messages = append(queue.messages, message)
	queue.size += len(message)
	o.backlogs[node] = queue
	o.size = total
	o.ready.Notify()
	return nil
}

// keepOrder has all further messages written after those that wait.
func (o *outbox) keepOrder() {
	o.mu.Lock()
	defer o.mu.Unlock()
	all := &backlog{}
	for _, queue := range o.backlogs {
		all.messages = append(all.messages, queue.messages...)
		all.size += queue.size
	}
	o.backlogs = map[string]*backlog{"": all}
	o.ordered = true
}

// take removes up to a quantum of each node's messages. last means that nothing is to be written after
// them.
func (o *outbox) take() (messages net.Buffers, last bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for node, queue := range o.backlogs {
		var count, size int
		for count < len(queue.messages) && size < writeQuantum {
			o.onTake(node, queue.messages[count])
			size += len(queue.messages[count])
			count++
		}
		messages = append(messages, queue.messages[:count]...)
		clear(queue.messages[:count])
		queue.messages = queue.messages[count:]
		queue.size -= size
		if len(queue.messages) == 0 {
			delete(o.backlogs, node)
		}
	}
	if len(o.backlogs) > 0 {
		o.ready.Notify()
		return messages, false
	}
	return messages, o.finished
}

// setCloseReason records why the connection is about to end. The first reason is kept.
func (o *outbox) setCloseReason(why error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.why == nil {
		o.why = why
	}
}

func (o *outbox) closeReason() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.why
}

// finish makes drain return once it has written what waits.
func (o *outbox) finish(why error) {
	o.setCloseReason(why)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.finished = true
	o.ready.Notify()
}

// drain writes until a write fails, the outbox is finished, or done is closed. Over TCP, messages that wait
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
