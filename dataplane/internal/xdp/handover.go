package xdp

import (
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/ringbuf"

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

	mu     sync.RWMutex
	finish map[uint64]func(forward.LegSet, []byte)
}

type ending struct {
	version uint64
	at      time.Time
}

// add returns the version of a new plan.
func (h *handovers) add(finish func(forward.LegSet, []byte)) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.last++
	h.finish[h.last] = finish
	return h.last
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
	var record ringbuf.Record
	for {
		if err := h.ring.ReadInto(&record); errors.Is(err, ringbuf.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		// The record is a bpf.MSFHandover and then the payload.
		version, legs := binary.NativeEndian.Uint64(record.RawSample), binary.NativeEndian.Uint64(record.RawSample[8:])
		h.mu.RLock()
		finish := h.finish[version]
		h.mu.RUnlock()
		if finish == nil {
			h.late.Add(1)
			continue
		}
		finish(forward.LegSet(legs), record.RawSample[16:])
	}
}

func (h *handovers) close() error {
	if h.ring == nil {
		return nil
	}
	defer h.reading.Wait()
	return h.ring.Close()
}
