package xdp

import (
	"encoding/binary"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/ringbuf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// handoverPatience is how long a record may wait in the ring after its plan is replaced.
const handoverPatience = time.Second

// handovers passes on the payloads that the programs could not send on every leg. A
// record names its plan by version, so a late one is never taken for another bearer's.
type handovers struct {
	ring    *ringbuf.Reader
	reading sync.WaitGroup
	late    atomic.Uint64

	last   uint64
	ending []ending
	// reserves has, for each port, the place of its owner's reserve in the ring. It is the programs' memory.
	reserves []atomic.Uint64
	places   map[string]uint64

	mu     sync.RWMutex
	finish map[uint64]Finisher
}

type ending struct {
	version uint64
	at      time.Time
}

// add returns the version of a new plan.
func (h *handovers) add(finish Finisher) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.last++
	h.finish[h.last] = finish
	return h.last
}

// setOwner tells the programs whose reserve the port with some index draws on. Place 0 is for the
// ports that were adopted and not yet put. With more owners than places, some share one.
func (h *handovers) setOwner(index uint16, owner string) {
	place, found := h.places[owner]
	if !found {
		place = 1 + uint64(len(h.places))%(uint64(bpf.MSFRingLimitMAX_RESERVES)-1)
		h.places[owner] = place
	}
	h.reserves[index].Store(place)
}

func (h *handovers) retire(version uint64) {
	h.ending = append(h.ending, ending{version, time.Now().Add(handoverPatience)})
}

func (h *handovers) expire() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for now := time.Now(); len(h.ending) > 0 && h.ending[0].at.Before(now); h.ending = h.ending[1:] {
		delete(h.finish, h.ending[0].version)
	}
}

func (h *handovers) read() {
	const yieldEvery = 1024
	var record ringbuf.Record
	for n := 1; ; n++ {
		// If this goroutine went on, or blocked in epoll, the runtime could leave the processors waiting for 10 ms.
		if n%yieldEvery == 0 || record.Remaining == 0 {
			runtime.Gosched()
		}
		err := h.ring.ReadInto(&record)
		if errors.Is(err, ringbuf.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		// The record is a bpf.MSFHandover and then the payload.
		version := binary.NativeEndian.Uint64(record.RawSample)
		timeAndLegs := binary.NativeEndian.Uint64(record.RawSample[8:])
		h.mu.RLock()
		finish := h.finish[version]
		h.mu.RUnlock()
		if finish == nil {
			h.late.Add(1)
			continue
		}
		arrived := time.Duration(timeAndLegs &^ uint64(forward.AllLegs))
		finish(forward.LegSet(timeAndLegs), record.RawSample[16:], arrived)
	}
}

func (h *handovers) close() error {
	if h.ring == nil {
		return nil
	}
	defer h.reading.Wait()
	return h.ring.Close()
}
