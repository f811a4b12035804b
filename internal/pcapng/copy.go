package pcapng

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// Magic is how every pcapng file starts.
const Magic = "\x0A\x0D\x0D\x0A"

// maxBlockBytes is above the longest block of a [File].
const maxBlockBytes = 2 * MaxPacketBytes

// Summary describes what [Copy] has copied.
type Summary struct {
	Packets uint64
	Bytes   int64
	// Missed counts the packets that the file lacks, as far as it says.
	Missed uint64
	Ending Ending
}

// Copy copies a [File] until its last block. It writes only whole blocks, so what it has written is a valid
// file even after an error in reading, provided that [Summary.Bytes] is not 0.
func Copy(to io.Writer, from io.Reader) (Summary, error) {
	var summary Summary
	reader := bufio.NewReader(from)
	var block []byte
	for {
		var err error
		block, err = readBlock(reader, block)
		if err != nil {
			return summary, err
		}
		kind := binary.LittleEndian.Uint32(block)
		if summary.Bytes == 0 && kind != sectionBlock {
			return summary, errors.New("it is not pcapng")
		}
		if _, err := to.Write(block); err != nil {
			return summary, err
		}
		isLast, err := summary.add(kind, block)
		if isLast || err != nil {
			return summary, err
		}
	}
}

func (s *Summary) add(kind uint32, block []byte) (isLast bool, err error) {
	s.Bytes += int64(len(block))
	switch kind {
	case packetBlock:
		s.Packets++
	case statisticsBlock:
		stats, err := parseStatistics(block[blockHeader : len(block)-blockTrailer])
		s.Missed = stats.missed
		s.Ending = stats.ending
		return stats.isLast, err
	}
	return false, nil
}

// readBlock returns the next block, in the memory of buffer if that has room.
func readBlock(from *bufio.Reader, buffer []byte) ([]byte, error) {
	header, err := from.Peek(blockHeader)
	if errors.Is(err, io.EOF) {
		return nil, io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, err
	}
	length := binary.LittleEndian.Uint32(header[4:])
	if length < blockHeader+blockTrailer || length > maxBlockBytes || length%4 != 0 {
		return nil, fmt.Errorf("it is not pcapng: a block has the length %d", length)
	}
	block := slices.Grow(buffer[:0], int(length))[:length]
	_, err = io.ReadFull(from, block)
	return block, err
}
