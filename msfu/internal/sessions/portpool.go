package sessions

import (
	"container/list"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
)

// portPool holds the free MB2-U ports, the one freed longest ago first. An AS may go on sending
// to a bearer for a moment after it has ended, and that must not reach another talk group. So
// a port that an AS has known is in quarantine for [pfcp.PortQuarantine].
type portPool struct {
	queue  list.List // Its values have the type freePort.
	byPort map[uint16]*list.Element
}

type freePort struct {
	number         uint16
	quarantineEnds time.Time
}

func newPortPool(first, last uint16) *portPool {
	p := &portPool{byPort: map[uint16]*list.Element{}}
	for number := int(first); number <= int(last); number++ {
		p.releaseUnused(uint16(number))
	}
	return p
}

// count includes the ports that are in quarantine.
func (p *portPool) count() int { return len(p.byPort) }

// take takes a given port, even in quarantine, and reports whether it was free.
func (p *portPool) take(port uint16) bool {
	element, isFree := p.byPort[port]
	if !isFree {
		return false
	}
	p.queue.Remove(element)
	delete(p.byPort, port)
	return true
}

// takeAvailable takes the first port that is not in quarantine.
func (p *portPool) takeAvailable() (port uint16, found bool) {
	now := time.Now()
	for element := p.queue.Front(); element != nil; element = element.Next() {
		free, _ := element.Value.(freePort)
		if !free.quarantineEnds.After(now) {
			p.take(free.number)
			return free.number, true
		}
	}
	return 0, false
}

// release returns a port that an AS may know, and starts its quarantine.
func (p *portPool) release(port uint16) {
	p.byPort[port] = p.queue.PushBack(freePort{number: port, quarantineEnds: time.Now().Add(pfcp.PortQuarantine)})
}

// releaseUnused returns a port that no AS was given, and which so needs no quarantine.
func (p *portPool) releaseUnused(port uint16) {
	p.byPort[port] = p.queue.PushBack(freePort{number: port})
}
