// Package fecsdp reads the SDP of a FEC-Request, in the vocabulary of MBMS (TS 26.346,
// RFC 6064) or of the IETF (RFC 6364). SDP libraries refuse the protocol names of both.
//
// description.go splits the text into sections, and mbms.go and ietf.go each read one vocabulary.
package fecsdp

import (
	"fmt"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
)

const (
	maxLength = 16 << 10
	// raptor is the FEC Encoding ID of RFC 6681 scheme 1.
	raptor = "1"
	// defaultWindow is for a description that names none.
	defaultWindow = 200 * time.Millisecond
)

// Options says what the SDP does not.
type Options struct {
	// BlockFirst reads FEC-OTI-extension as the longest block and then the symbol
	// size. RFC 6681 clause 6.2.1.2 has them the other way round.
	BlockFirst bool
}

// Parse returns valid FEC without a repair rate. Its error wraps one of the kinds in
// package processing.
func Parse(sdp []byte, options Options) (*processing.FEC, error) {
	if len(sdp) > maxLength {
		return nil, fmt.Errorf("%w: the SDP may have %d octets", processing.ErrLimit, maxLength)
	}
	d, err := parseDescription(string(sdp))
	if err != nil {
		return nil, err
	}

	fec := &processing.FEC{}
	for _, media := range d.media {
		var stream processing.Stream
		switch {
		case media.isSwitchedOff():
			continue
		case media.protocol == "UDP/MBMS-REPAIR":
			stream, err = d.mbmsStream(media, options)
		case len(media.all("fec-repair-flow")) > 0:
			stream, err = d.ietfStream(media)
		default:
			continue
		}
		if err != nil {
			return nil, err
		}
		if len(stream.Flows) == 0 {
			return nil, malformed("repair flow %s protects nothing", media.to)
		}
		stream.Repair = media.to
		fec.Streams = append(fec.Streams, stream)
	}

	if fec.Streams == nil {
		return nil, malformed("there is no repair flow")
	}
	if err := fec.Validate(); err != nil {
		return nil, err
	}
	return fec, nil
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", processing.ErrMalformed, fmt.Sprintf(format, args...))
}

// checkEncodingID refuses a list of parameters that names another scheme than Raptor.
func checkEncodingID(parameters string) error {
	id := parameter(parameters, "encoding-id")
	if _, err := parseNumber[uint32]("encoding-id", id); err != nil {
		return err
	}
	if strings.TrimLeft(id, "0") != raptor {
		return fmt.Errorf("%w: encoding-id %s; only Raptor, 1, is", processing.ErrUnsupported, id)
	}
	return nil
}

// parseWindow reads a time that is in milliseconds, unless it ends in "us".
func parseWindow(text string) (time.Duration, error) {
	if text == "" {
		return defaultWindow, nil
	}
	unit := time.Millisecond
	if strings.HasSuffix(text, "us") {
		unit = time.Microsecond
	}
	text = strings.TrimSuffix(text, "us")
	text = strings.TrimSuffix(text, "ms")
	n, err := parseNumber[uint32]("the window", strings.TrimSpace(text))
	return time.Duration(n) * unit, err
}
