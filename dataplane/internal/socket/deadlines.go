package socket

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/process"
)

// deadlines is a min-heap of the times at which FEC blocks may have to be closed.
// container/heap would allocate for each.
type deadlines []deadline

type deadline struct {
	at  time.Duration
	fec *fecState
}

// next returns the earliest time.
func (d *deadlines) next() time.Duration {
	if len(*d) == 0 {
		return process.Never
	}
	return (*d)[0].at
}

// add makes sure that fec comes up no later than it is due.
func (d *deadlines) add(fec *fecState) {
	at := fec.Due()
	if at >= fec.scheduled {
		return
	}
	fec.scheduled = at
	*d = append(*d, deadline{at: at, fec: fec})
	d.siftUp(len(*d) - 1)
}

// pop removes the earliest deadline, and returns its FEC.
func (d *deadlines) pop() *fecState {
	heap := *d
	last := len(heap) - 1
	first := heap[0]
	heap[0] = heap[last]
	heap[last] = deadline{}
	*d = heap[:last]
	d.siftDown(0)

	if first.fec.scheduled == first.at {
		first.fec.scheduled = process.Never
	}
	return first.fec
}

func (d deadlines) siftUp(i int) {
	for i > 0 {
		parent := (i - 1) / 2
		if d[parent].at <= d[i].at {
			return
		}
		d[i], d[parent] = d[parent], d[i]
		i = parent
	}
}

func (d deadlines) siftDown(i int) {
	for 2*i+1 < len(d) {
		child := 2*i + 1
		if child+1 < len(d) && d[child+1].at < d[child].at {
			child++
		}
		if d[i].at <= d[child].at {
			return
		}
		d[i], d[child] = d[child], d[i]
		i = child
	}
}
