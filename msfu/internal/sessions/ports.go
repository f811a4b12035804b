package sessions

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
)

// ports holds the free MB2-U ports, the one freed longest ago first. An AS may go
// on sending to a bearer for a moment after it has ended, and that must not reach
// another talk group.
type ports []freePort

type freePort struct {
	number uint16
	rested time.Time
}

func newPorts(first, last uint16) ports {
	free := make(ports, int(last-first)+1)
	for i := range free {
		free[i].number = first + uint16(i)
	}
	return free
}

// take reports whether the port was free, rested or not.
func (p *ports) take(port uint16) bool {
	_, found := p.takeFirst(func(f freePort) bool { return f.number == port })
	return found
}

// takeRested returns a port that a new bearer may have.
func (p *ports) takeRested() (uint16, bool) {
	now := time.Now()
	return p.takeFirst(func(f freePort) bool { return !f.rested.After(now) })
}

func (p *ports) takeFirst(suits func(freePort) bool) (uint16, bool) {
	i := slices.IndexFunc(*p, suits)
	if i < 0 {
		return 0, false
	}
	port := (*p)[i].number
	copy((*p)[1:], (*p)[:i])
	*p = (*p)[1:]
	return port, true
}

// free returns a port. One that an AS has known must rest.
func (p *ports) free(port uint16, known bool) {
	f := freePort{number: port}
	if known {
		f.rested = time.Now().Add(pfcp.PortRest)
	}
	*p = append(*p, f)
}
