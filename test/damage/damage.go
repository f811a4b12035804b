// Package damage makes damaged copies of a state file, the same ones in every run, and full disks.
package damage

import (
	"bytes"
	"fmt"
	"iter"
	"math/rand/v2"
	"os"
)

// Flips yields n copies of data with one bit flipped in each, and says which bit it is.
// A third of the bits are anywhere, a third in octets that are not zero, and a third
// near the start of a page that is in use, where bbolt keeps its structure.
func Flips(data []byte, n int) iter.Seq2[string, []byte] {
	var anywhere, nonZero []int
	for offset, octet := range data {
		anywhere = append(anywhere, offset)
		if octet != 0 {
			nonZero = append(nonZero, offset)
		}
	}
	kinds := [][]int{anywhere, nonZero, pageHeaderOffsets(data)}

	return func(yield func(string, []byte) bool) {
		random := rand.New(rand.NewPCG(1, 2))
		for i := range n {
			offsets := kinds[i%len(kinds)]
			offset := offsets[random.IntN(len(offsets))]
			bit := random.IntN(8)
			what := fmt.Sprintf("bit %d of octet %d flipped", bit, offset)
			if !yield(what, Flip(data, offset, bit)) {
				return
			}
		}
	}
}

// pageHeaderOffsets lists the first octets of each page that is in use.
func pageHeaderOffsets(data []byte) (offsets []int) {
	const headerSize = 80
	for page := 0; page < len(data); page += os.Getpagesize() {
		header := data[page:min(page+headerSize, len(data))]
		isUnused := bytes.Count(header, []byte{0}) == len(header)
		if isUnused {
			continue
		}
		for i := range header {
			offsets = append(offsets, page+i)
		}
	}
	return offsets
}

// Flip returns a copy of data with one bit flipped.
func Flip(data []byte, offset, bit int) []byte {
	flipped := bytes.Clone(data)
	flipped[offset] ^= 1 << bit
	return flipped
}

// Cuts yields data cut to nothing, short of its last octet, at each page, and at n other lengths.
func Cuts(data []byte, n int) iter.Seq2[string, []byte] {
	lengths := []int{len(data) - 1}
	for length := 0; length < len(data); length += os.Getpagesize() {
		lengths = append(lengths, length)
	}
	random := rand.New(rand.NewPCG(3, 4))
	for range n {
		lengths = append(lengths, random.IntN(len(data)))
	}
	return func(yield func(string, []byte) bool) {
		for _, length := range lengths {
			if !yield(fmt.Sprintf("cut to %d of %d octets", length, len(data)), bytes.Clone(data[:length])) {
				return
			}
		}
	}
}

// All yields 1,000 flips, and then the cuts.
func All(data []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for _, copies := range []iter.Seq2[string, []byte]{Flips(data, 1000), Cuts(data, 50)} {
			for what, damaged := range copies {
				if !yield(what, damaged) {
					return
				}
			}
		}
	}
}
