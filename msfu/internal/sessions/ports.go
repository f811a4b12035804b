package sessions

import "slices"

// ports holds the free MB2-U ports, the one freed longest ago first: an AS may go
// on sending to a bearer for a moment after it has ended.
type ports []uint16

func newPorts(first, last uint16) ports {
	free := make(ports, int(last-first)+1)
	for i := range free {
		free[i] = first + uint16(i)
	}
	return free
}

// take reports whether the port was free.
func (p *ports) take(port uint16) bool {
	switch i := slices.Index(*p, port); i {
	case -1:
		return false
	case 0:
		*p = (*p)[1:]
	default:
		*p = slices.Delete(*p, i, i+1)
	}
	return true
}

func (p *ports) free(port uint16) { *p = append(*p, port) }
