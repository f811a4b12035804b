package socket

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/process"
)

// agenda is a heap of the times at which FEC blocks may have to be closed.
// container/heap would allocate for each.
type agenda []appointment

type appointment struct {
	at  time.Duration
	fec *protection
}

func (a *agenda) next() time.Duration {
	if len(*a) == 0 {
		return process.Never
	}
	return (*a)[0].at
}

// add makes sure that fec comes up no later than it is due.
func (a *agenda) add(fec *protection) {
	at := fec.Due()
	if at >= fec.scheduled {
		return
	}
	fec.scheduled, *a = at, append(*a, appointment{at, fec})
	for h, i := *a, len(*a)-1; h[(i-1)/2].at > at; i = (i - 1) / 2 {
		h[i], h[(i-1)/2] = h[(i-1)/2], h[i]
	}
}

func (a *agenda) pop() *protection {
	h := *a
	last := len(*a) - 1
	first := h[0]
	h[0] = h[last]
	h[last] = appointment{}
	h = h[:last]
	for i, child := 0, 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && h[child+1].at < h[child].at {
			child++
		}
		if h[i].at <= h[child].at {
			break
		}
		h[i], h[child] = h[child], h[i]
	}
	*a = h
	if first.fec.scheduled == first.at {
		first.fec.scheduled = process.Never
	}
	return first.fec
}
