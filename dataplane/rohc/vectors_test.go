package rohc

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// A vector is a capture, and what librohc's compressor made of it.
type vector struct {
	Source  string  `json:"source"`
	ROHC    string  `json:"rohc"`
	MaxCID  uint16  `json:"max_cid"`
	Profile Profile `json:"requested_profile"`
	Packets int     `json:"packets"`
}

func vectors(tb testing.TB) []vector {
	var all []vector
	check.OK(tb, json.Unmarshal(need.Shared(tb, "vectors/rohc/manifest.json"), &all))
	if len(all) == 0 {
		tb.Fatal("the manifest lists no vectors")
	}
	return all
}

// capture returns the packets of a file, without Ethernet's header and padding.
func capture(tb testing.TB, name string) []timed {
	r, err := pcapgo.NewReader(bytes.NewReader(need.Shared(tb, "vectors/rohc/"+name)))
	check.OK(tb, err)
	var all []timed
	for {
		p, info, err := r.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return all
		}
		check.OK(tb, err)
		if r.LinkType() == layers.LinkTypeEthernet {
			p = ethernetPayload(p)
		}
		all = append(all, timed{packet: p, at: time.Duration(info.Timestamp.UnixNano())})
	}
}

// ethernetPayload returns what a frame carries, less the padding after an IP packet.
func ethernetPayload(frame []byte) []byte {
	const etherTypeAt, ethernetLen = 12, 14
	payload := frame[ethernetLen:]
	switch layers.EthernetType(be.Uint16(frame[etherTypeAt:])) {
	case layers.EthernetTypeIPv4:
		return payload[:be.Uint16(payload[ipLengthAt:])]
	case layers.EthernetTypeIPv6:
		return payload[:ipv6Len+be.Uint16(payload[payloadLengthAt:])]
	}
	return payload
}

// withTrailers lengthens each UDP payload, as FEC does. The hardest captures
// have bare RTP headers, which would otherwise never meet the RTP profile.
func withTrailers(stream []timed) []timed {
	longer := slices.Clone(stream)
	for i, p := range stream {
		var h header
		h.parse(p.packet, UDP)
		if h.profile == UDP {
			payload := slices.Concat(p.packet[h.headerLen():], []byte{0, 1, 0, byte(i)})
			longer[i].packet = append(h.appendHeaders(nil, len(payload)), payload...)
		}
	}
	return longer
}

func TestOutsideVectorsAreRebuilt(t *testing.T) {
	for _, v := range vectors(t) {
		t.Run(v.ROHC, func(t *testing.T) {
			source := capture(t, v.Source)
			sent := capture(t, v.ROHC)
			check.Equal(t, "packets", [2]int{len(source), len(sent)}, [2]int{v.Packets, v.Packets})
			d := check.Must(NewDecompressor(v.MaxCID))
			for i := range sent {
				expectRebuilt(t, d, i, sent[i].packet, source[i].packet)
			}
		})
	}
}

func TestSourceCapturesComeBack(t *testing.T) {
	seen := map[string]bool{}
	for _, v := range vectors(t) {
		if seen[v.Source] {
			continue
		}
		seen[v.Source] = true
		t.Run(v.Source, func(t *testing.T) {
			source := capture(t, v.Source)
			for _, maxCID := range maxCIDs {
				for _, profile := range []Profile{Uncompressed, RTP, UDP} {
					roundTrip(t, source, maxCID, profile)
					roundTrip(t, withTrailers(source), maxCID, profile)
				}
			}
		})
	}
}
