package pcapng

import (
	"encoding/binary"
	"errors"
	"strings"
	"time"
)

// The types of block, and the parts that all of them have.
const (
	sectionBlock    = 0x0A0D0D0A
	statisticsBlock = 5
	packetBlock     = 6

	// A block starts with its type and its length, and ends with its length again.
	blockHeader  = 8
	blockTrailer = 4
)

// The options of an Interface Statistics Block.
const (
	optionEnd     = 0
	optionComment = 1
	optionEndTime = 3
	optionDropped = 5
)

// failurePrefix starts the comment of a file that a fault has ended.
const failurePrefix = "failed: "

// Ending says why a file ends. Its zero value means that the whole duration was recorded.
type Ending struct {
	// Why is set if the file ends early.
	Why string
	// Failed means that a fault is the cause, and neither a limit nor the end of what was recorded.
	Failed bool
}

// statistics is an Interface Statistics Block. It is that of the first interface, but counts for the whole file.
// It is encoded here, because pcapgo can give it no comment.
type statistics struct {
	missed uint64
	isLast bool
	ending Ending
}

func (s statistics) encode(now time.Time) []byte {
	order := binary.LittleEndian
	nanoseconds := uint64(now.UnixNano())
	stamp := order.AppendUint32(nil, uint32(nanoseconds>>32))
	stamp = order.AppendUint32(stamp, uint32(nanoseconds))

	const firstInterface = 0
	body := order.AppendUint32(nil, firstInterface)
	body = append(body, stamp...)
	body = appendOption(body, optionDropped, order.AppendUint64(nil, s.missed))
	if s.isLast {
		body = appendOption(body, optionEndTime, stamp)
	}
	comment := s.ending.Why
	if s.ending.Failed {
		comment = failurePrefix + comment
	}
	if comment != "" {
		body = appendOption(body, optionComment, []byte(cutText(comment)))
	}
	body = appendOption(body, optionEnd, nil)

	length := uint32(blockHeader + len(body) + blockTrailer)
	block := order.AppendUint32(nil, statisticsBlock)
	block = order.AppendUint32(block, length)
	block = append(block, body...)
	return order.AppendUint32(block, length)
}

func appendOption(to []byte, code uint16, value []byte) []byte {
	to = binary.LittleEndian.AppendUint16(to, code)
	to = binary.LittleEndian.AppendUint16(to, uint16(len(value)))
	to = append(to, value...)
	return append(to, make([]byte, padded(len(value))-len(value))...)
}

func padded(length int) int { return (length + 3) &^ 3 }

var errBadStatistics = errors.New("a block of statistics is malformed")

// parseStatistics takes a block without its header and trailer.
func parseStatistics(body []byte) (s statistics, err error) {
	const interfaceAndTime, optionHeader = 12, 4
	if len(body) < interfaceAndTime {
		return s, errBadStatistics
	}
	options := body[interfaceAndTime:]
	for len(options) >= optionHeader {
		code := binary.LittleEndian.Uint16(options)
		length := int(binary.LittleEndian.Uint16(options[2:]))
		options = options[optionHeader:]
		if padded(length) > len(options) {
			return s, errBadStatistics
		}
		value := options[:length]
		options = options[padded(length):]

		switch {
		case code == optionDropped && length == 8:
			s.missed = binary.LittleEndian.Uint64(value)
		case code == optionEndTime:
			s.isLast = true
		case code == optionComment:
			s.ending.Why, s.ending.Failed = strings.CutPrefix(string(value), failurePrefix)
		}
	}
	return s, nil
}
