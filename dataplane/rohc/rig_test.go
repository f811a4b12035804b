package rohc

import (
	"bytes"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

var maxCIDs = []uint16{0, 1, maxSmallCID, maxSmallCID + 1, maxLargeCID}

type timed struct {
	packet []byte
	at     time.Duration
}

// compress returns the ROHC packets of a stream, with a refresh each second.
func compress(stream []timed, maxCID uint16, profile Profile) [][]byte {
	c := check.Must(NewCompressor(maxCID))
	sent := make([][]byte, len(stream))
	for i, p := range stream {
		sent[i] = c.Compress(nil, p.packet, profile, time.Second, p.at)
	}
	return sent
}

// expectRebuilt ends the test unless d makes want of sent, which is packet i.
func expectRebuilt(tb testing.TB, d *Decompressor, i int, sent, want []byte) {
	got, err := d.Decompress(nil, sent)
	if err != nil || !bytes.Equal(got, want) {
		tb.Helper()
		tb.Fatalf("packet %d, MAX_CID %d: %v\nsent %.80x\n got %.80x\nwant %.80x", i, d.maxCID, err, sent, got, want)
	}
}

// roundTrip ends the test unless a stream comes back, and returns what was sent.
func roundTrip(tb testing.TB, stream []timed, maxCID uint16, profile Profile) [][]byte {
	tb.Helper()
	sent := compress(stream, maxCID, profile)
	d := check.Must(NewDecompressor(maxCID))
	for i, p := range stream {
		expectRebuilt(tb, d, i, sent[i], p.packet)
		grown := len(sent[i]) - len(p.packet)
		if grown > MaxOverhead {
			tb.Fatalf("packet %d grew by %d octets", i, grown)
		}
	}
	return sent
}

// cidOf returns the CID of a packet that Compress made.
func cidOf(sent []byte, maxCID uint16) uint16 {
	switch {
	case maxCID > maxSmallCID:
		return uint16(sent[1])
	case sent[0]&^maxSmallCID == typePadding:
		return uint16(sent[0] & maxSmallCID)
	}
	return 0
}
