package rohc

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

type workload struct {
	name    string
	profile Profile
	set     func(*talker)
}

var workloads = []workload{
	{"IPv4", RTP, func(*talker) {}},
	{"IPv4-checksum", RTP, func(t *talker) { t.checksum = true }},
	{"IPv4-random-ID", RTP, func(t *talker) { t.id = idBehaviours["random"] }},
	{"IPv6-checksum", RTP, func(t *talker) {
		t.v6 = true
		t.checksum = true
	}},
	{"IPv4-UDP-profile", UDP, func(*talker) {}},
}

func (w workload) stream() []timed {
	t := newTalker(1)
	w.set(t)
	return voice(t, benchPackets)
}

// meanHeader is for streams whose payload has speechSize octets after the RTP header.
func meanHeader(sent [][]byte) float64 {
	var total int
	for _, p := range sent {
		total += len(p) - speechSize
	}
	return float64(total) / float64(len(sent))
}

const benchPackets = 30000

func BenchmarkCompress(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			stream := w.stream()
			c := check.Must(NewCompressor(maxSmallCID))
			dst := make([]byte, 0, 256)
			var i int
			var origin time.Duration
			b.ReportAllocs()
			for b.Loop() {
				c.Compress(dst, stream[i].packet, w.profile, time.Second, origin+stream[i].at)
				i++
				if i == len(stream) {
					origin += stream[i-1].at
					i = 0
				}
			}
			b.ReportMetric(meanHeader(compress(stream, maxSmallCID, w.profile)), "header-B/packet")
		})
	}
}

// BenchmarkCompressManyBearers visits 5,000 compressors in turn, so that no
// context is in the nearest cache.
func BenchmarkCompressManyBearers(b *testing.B) {
	stream := workloads[0].stream()
	dst := make([]byte, 0, 256)
	all := make([]*Compressor, 5000)
	for i := range all {
		all[i] = check.Must(NewCompressor(maxSmallCID))
		all[i].Compress(dst, stream[0].packet, RTP, time.Second, stream[0].at)
	}
	b.ReportAllocs()
	for n := len(all); b.Loop(); n++ {
		p := stream[n/len(all)%len(stream)]
		all[n%len(all)].Compress(dst, p.packet, RTP, time.Second, p.at)
	}
}

func BenchmarkDecompress(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			sent := compress(w.stream(), maxSmallCID, w.profile)
			d := check.Must(NewDecompressor(maxSmallCID))
			dst := make([]byte, 0, 256)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if _, err := d.Decompress(dst, sent[i%benchPackets]); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
