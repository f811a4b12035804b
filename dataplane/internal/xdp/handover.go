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

// handoverTimeout is how long a record may wait in the ring after its plan is replaced.
const handoverTimeout = time.Second

// handovers passes on the payloads that the programs could not send on every leg. A
// record names its plan by version, so a late one is never taken for another bearer's.
type handovers struct {
	ring   *ringbuf.Reader
	reader sync.WaitGroup
	// droppedLate counts the records whose plan had expired.
	droppedLate atomic.Uint64

	lastVersion uint64
	// retired has the versions that were replaced, the oldest first.
	retired []retiredVersion
	// reserveByPort says which reserve of the ring each port may use. It is the programs' memory.
	reserveByPort  []atomic.Uint64
	reserveByOwner map[string]uint64

	mu        sync.RWMutex
	byVersion map[uint64]HandOverFunc
}

type retiredVersion struct {
	version uint64
	expires time.Time
}

// add returns the version of a new plan.
func (h *handovers) add(handOver HandOverFunc) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastVersion++
	h.byVersion[h.lastVersion] = handOver
	return h.lastVersion
}

// setOwner tells the programs whose reserve a port uses. Reserve 0 is for the ports that
// were adopted and not yet put. With more owners than reserves, some share one.
func (h *handovers) setOwner(portIndex uint16, owner string) {
	reserve, found := h.reserveByOwner[owner]
	if !found {
		const forOwners = uint64(bpf.MSFRingLimitMAX_RESERVES) - 1
		reserve = 1 + uint64(len(h.reserveByOwner))%forOwners
		h.reserveByOwner[owner] = reserve
	}
	h.reserveByPort[portIndex].Store(reserve)
}

func (h *handovers) retire(version uint64) {
	h.retired = append(h.retired, retiredVersion{version: version, expires: time.Now().Add(handoverTimeout)})
}

// expire forgets the versions that were retired longer ago than handoverTimeout.
func (h *handovers) expire() {
	h.mu.Lock()
	defer h.mu.Unlock()

	now := time.Now()
	for len(h.retired) > 0 && h.retired[0].expires.Before(now) {
		delete(h.byVersion, h.retired[0].version)
		h.retired = h.retired[1:]
	}
}

// read passes on each record of the ring, until that is closed.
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
		}
		if err == nil {
			h.deliver(record.RawSample)
		}
	}
}

// deliver takes a record, which is a [bpf.MSFHandover] and then the payload.
func (h *handovers) deliver(record []byte) {
	version := binary.NativeEndian.Uint64(record)
	timeAndLegs := binary.NativeEndian.Uint64(record[8:])
	payload := record[16:]

	h.mu.RLock()
	handOver := h.byVersion[version]
	h.mu.RUnlock()
	if handOver == nil {
		h.droppedLate.Add(1) // It is reported as forward.DropHandoverFull.
		return
	}
	arrived := time.Duration(timeAndLegs &^ uint64(forward.AllLegs))
	handOver(forward.LegSet(timeAndLegs), payload, arrived)
}

func (h *handovers) close() error {
	if h.ring == nil {
		return nil
	}
	defer h.reader.Wait()
	return h.ring.Close()
}
