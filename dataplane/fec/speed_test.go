package fec

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// A load is a window of equal payloads.
type load struct {
	name                string
	symbolSize, percent int
	// There are so many payloads of that size.
	count, size int
}

func loads() []load {
	return []load{
		{name: "K=32,T=1400", symbolSize: 1400, percent: 25, count: 32, size: 1400 - entryHeaderSize},
		{name: "voice,200ms,T=16", symbolSize: 16, percent: 40, count: 10, size: voiceSize},
		{name: "voice,500ms,T=16", symbolSize: 16, percent: 40, count: 25, size: voiceSize},
		{name: "voice,200ms,T=80", symbolSize: 80, percent: 40, count: 10, size: voiceSize},
		{name: "K=512,T=4", symbolSize: 4, percent: 100, count: 2, size: 1024 - entryHeaderSize},
		{name: "largest", symbolSize: 128, percent: 100, count: 64, size: 1024 - entryHeaderSize},
	}
}

// encoding returns a function that encodes one window.
func (l load) encoding(tb testing.TB) func() {
	e := check.Must(NewEncoder(options(l.symbolSize, l.percent)))
	onePacket := newSender(options(l.symbolSize, 0), 1).windows(1, 1, l.size)
	payload := onePacket[0].data[:l.size]
	var repairs int
	count := func([]byte) { repairs++ }
	return func() {
		repairs = 0
		for range l.count {
			e.Add(0, payload, count)
		}
		e.Flush(count)
		if repairs == 0 {
			tb.Fatal("no repair")
		}
	}
}

// decoding returns a function that decodes the next window, less one payload.
func (l load) decoding(tb testing.TB) func() {
	o := options(l.symbolSize, l.percent)
	d := check.Must(NewDecoder(o.Params))
	s := newSender(o, 1)
	windows := make([][]packet, rememberedBlocks+1)
	for i := range windows {
		windows[i] = s.windows(1, l.count, l.size)[1:]
	}
	var done, recovered int
	count := func(uint8, []byte) { recovered++ }
	return func() {
		for _, p := range windows[done%len(windows)] {
			if p.repair {
				_ = d.Repair(p.data, count) // The count shows a failure.
			} else {
				_, _ = d.Source(p.flow, p.data, count)
			}
		}
		done++
		if recovered < done {
			tb.Fatal("a payload was not recovered")
		}
	}
}

// warmUp runs a window until every buffer has its full size, and returns it.
func warmUp(window func()) func() {
	for range 2 * openBlocks {
		window()
	}
	return window
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	usualLoads := loads()[:4]
	for _, l := range usualLoads {
		check.Equal(t, "allocations encoding "+l.name, testing.AllocsPerRun(1, repeated(l.encoding(t))), 0)
		check.Equal(t, "allocations decoding "+l.name, testing.AllocsPerRun(1, repeated(l.decoding(t))), 0)
	}
}

// repeated makes many windows one run, since AllocsPerRun rounds its mean down.
func repeated(window func()) func() { return func() { warmUp(window) } }

func benchmark(b *testing.B, prepare func(load, testing.TB) func()) {
	for _, l := range loads() {
		b.Run(l.name, func(b *testing.B) {
			window := warmUp(prepare(l, b))
			b.SetBytes(int64(l.count * l.size))
			b.ReportAllocs()
			for b.Loop() {
				window()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*l.count), "ns/payload")
		})
	}
}

func BenchmarkEncode(b *testing.B) { benchmark(b, load.encoding) }
func BenchmarkDecode(b *testing.B) { benchmark(b, load.decoding) }

// BenchmarkSolve gives what the first block of each length costs a process.
func BenchmarkSolve(b *testing.B) {
	for _, k := range []int{32, 125, maxSentSymbols, maxSymbols} {
		b.Run(fmt.Sprint("K=", k), func(b *testing.B) {
			for b.Loop() {
				solve(k)
			}
		})
	}
}
