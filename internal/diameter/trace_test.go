package diameter

import (
	"bufio"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/test/check"
)

// repeatingReader gives the same octets again and again.
type repeatingReader []byte

func (r repeatingReader) Read(b []byte) (int, error) { return copy(b, r), nil }

// BenchmarkReceivingWhileNobodyTraces gives the cost of the tap as a ratio to reading a message from memory.
func BenchmarkReceivingWhileNobodyTraces(b *testing.B) {
	local := NewLocal(Identity{Host: "a.example.net", Realm: "example.net"}, 1, 1)
	encoded := check.Must(local.baseRequest(deviceWatchdog).marshal())
	c := newConn(nil, &Settings{Local: local, Tap: new(trace.Tracer).Tap()})
	c.reader = bufio.NewReader(repeatingReader(encoded))
	timeOf := func(read func(limit int) (*Message, error)) time.Duration {
		began := time.Now()
		for range 100 {
			check.Must(read(MaxLength))
		}
		return time.Since(began)
	}

	// The fastest round of each is the one that nothing else has disturbed.
	without := time.Hour
	with := time.Hour
	for b.Loop() {
		without = min(without, timeOf(func(limit int) (*Message, error) { return readMessage(c.reader, limit) }))
		with = min(with, timeOf(c.receive))
	}
	b.ReportMetric(float64(with)/float64(without), "x-untapped")
	b.ReportMetric(float64(with-without)/100, "ns/tap")
}
