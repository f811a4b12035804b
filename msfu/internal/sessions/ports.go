package sessions

import (
	"container/list"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
)

// ports holds the free MB2-U ports, the one freed longest ago first. An AS may go
// on sending to a bearer for a moment after it has ended, and that must not reach
// another talk group.
type ports struct {
	queue  list.List // Of freePort.
	places map[uint16]*list.Element
}

type freePort struct {
	number uint16
	rested time.Time
}

func newPorts(first, last uint16) *ports {
	p := &ports{places: map[uint16]*list.Element{}}
	for number := int(first); number <= int(last); number++ {
		p.free(uint16(number), false)
	}
	return p
}

// take reports whether the port was free, rested or not.
func (p *ports) take(port uint16) bool {
	place := p.places[port]
	if place != nil {
		p.queue.Remove(place)
		delete(p.places, port)
	}
	return place != nil
}

// takeRested returns a port that a new bearer may have.
func (p *ports) takeRested() (uint16, bool) {
	for now, place := time.Now(), p.queue.Front(); place != nil; place = place.Next() {
		f, _ := place.Value.(freePort)
		if !f.rested.After(now) {
			return f.number, p.take(f.number)
		}
	}
	return 0, false
}

// free returns a port. One that an AS has known must rest.
func (p *ports) free(port uint16, known bool) {
	f := freePort{number: port}
	if known {
		f.rested = time.Now().Add(pfcp.PortRest)
	}
	p.places[port] = p.queue.PushBack(f)
}
