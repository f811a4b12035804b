// Package wire speaks Diameter byte by byte, with none of the product's code, so
// that tests can send what no well-made client would.
package wire

import (
	"encoding/binary"
	"slices"
)

// Header flags.
const (
	Request       = 0x80
	Proxiable     = 0x40
	Error         = 0x20
	Retransmitted = 0x10
)

// MB2 is the application's identifier, and Vendor is 3GPP's.
const (
	MB2    = 16777335
	Vendor = 10415
)

// The layout of messages and AVPs (RFC 6733 sections 3 and 4.1).
const (
	headerSize    = 20
	avpHeaderSize = 8
	// low24Bits takes a length or a command code out of the word that it shares with a version or flags.
	low24Bits     = 0xFFFFFF
	vendorFlag    = 0x80
	mandatoryFlag = 0x40
)

const (
	commandCapabilitiesExchange = 257
	commandDeviceWatchdog       = 280
	commandGCSAction            = 8388662
)

const (
	avpHostIPAddress     = 257
	avpAuthApplicationID = 258
	avpSessionID         = 263
	avpOriginHost        = 264
	avpVendorID          = 266
	avpResultCode        = 268
	avpProductName       = 269
	avpAuthSessionState  = 277
	avpErrorMessage      = 281
	avpDestinationRealm  = 283
	avpOriginRealm       = 296
)

// padded rounds a length up to a multiple of four.
func padded(length int) int { return (length + 3) &^ 3 }

// isProtocolError reports whether an answer with a Result-Code must have the E bit.
func isProtocolError(result uint32) bool { return result/1000 == 3 }

// AVPs is any number of encoded AVPs, or the value of one.
type AVPs []byte

// Number encodes an Unsigned32.
func Number(n uint32) AVPs { return binary.BigEndian.AppendUint32(nil, n) }

// AVP returns an AVP whose value is its parts joined. It has the vendor if flags has V.
func AVP(code uint32, flags byte, parts ...AVPs) AVPs {
	value := slices.Concat(parts...)
	if flags&vendorFlag != 0 {
		value = append(Number(Vendor), value...)
	}
	flagsAndLength := uint32(flags)<<24 | uint32(avpHeaderSize+len(value))
	padding := make(AVPs, padded(len(value))-len(value))
	return slices.Concat(Number(code), Number(flagsAndLength), value, padding)
}

// Base returns a mandatory AVP of the base protocol.
func Base(code uint32, parts ...AVPs) AVPs { return AVP(code, mandatoryFlag, parts...) }

// VendorAVP returns a mandatory AVP of 3GPP.
func VendorAVP(code uint32, parts ...AVPs) AVPs { return AVP(code, vendorFlag|mandatoryFlag, parts...) }

// All returns the values of the AVPs with a code.
func (a AVPs) All(code uint32) (values []AVPs) {
	for len(a) >= avpHeaderSize {
		length := int(binary.BigEndian.Uint32(a[4:]) & low24Bits)
		start := avpHeaderSize
		if a[4]&vendorFlag != 0 {
			start += 4 // The Vendor-ID comes before the value.
		}
		if length < start || length > len(a) {
			break
		}
		if binary.BigEndian.Uint32(a) == code {
			values = append(values, a[start:length])
		}
		a = a[min(padded(length), len(a)):]
	}
	return values
}

// Get returns the first value down a path of codes, or nil.
func (a AVPs) Get(path ...uint32) AVPs {
	for _, code := range path {
		values := a.All(code)
		if values == nil {
			return nil
		}
		a = values[0]
	}
	return a
}

// Number returns the first four octets as a number, or 0. Of an AVP it is the code.
func (a AVPs) Number() uint32 {
	if len(a) < 4 {
		return 0
	}
	return binary.BigEndian.Uint32(a)
}

// Message is a Diameter message.
type Message struct {
	Flags                                    byte
	Command, Application, HopByHop, EndToEnd uint32
	AVPs
}

// Bytes encodes the message.
func (m Message) Bytes() []byte {
	const version = 1
	return slices.Concat(
		Number(version<<24|uint32(headerSize+len(m.AVPs))),
		Number(uint32(m.Flags)<<24|m.Command),
		Number(m.Application),
		Number(m.HopByHop),
		Number(m.EndToEnd),
		m.AVPs)
}

// Result returns the Result-Code.
func (m Message) Result() uint32 { return m.Get(avpResultCode).Number() }

// Origin returns Origin-Host and Origin-Realm.
func Origin(host string) AVPs {
	return slices.Concat(Base(avpOriginHost, AVPs(host)), Base(avpOriginRealm, AVPs("example.net")))
}

// Capabilities returns what a CER and a CEA need, but for their applications.
func Capabilities(host string) AVPs {
	return slices.Concat(
		Origin(host),
		Base(avpHostIPAddress, AVPs{0, 1, 127, 0, 0, 1}),
		Base(avpVendorID, Number(0)),
		AVP(avpProductName, 0, AVPs("wire")))
}

// CER returns a Capabilities-Exchange-Request. By default it offers MB2.
func CER(host string, offers ...AVPs) Message {
	if offers == nil {
		offers = []AVPs{Base(avpAuthApplicationID, Number(MB2))}
	}
	avps := append(Capabilities(host), slices.Concat(offers...)...)
	return Message{Flags: Request, Command: commandCapabilitiesExchange, AVPs: avps}
}

// DWR returns a Device-Watchdog-Request.
func DWR(host string) Message {
	return Message{Flags: Request, Command: commandDeviceWatchdog, AVPs: Origin(host)}
}

// GAR returns a GCS-Action-Request.
func GAR(host string, avps ...AVPs) Message {
	const noStateMaintained = 1
	all := slices.Concat(
		Base(avpSessionID, AVPs(host+";1;1")),
		Base(avpAuthApplicationID, Number(MB2)),
		Base(avpAuthSessionState, Number(noStateMaintained)),
		Origin(host),
		Base(avpDestinationRealm, AVPs("example.net")),
		slices.Concat(avps...))
	return Message{Flags: Request | Proxiable, Command: commandGCSAction, Application: MB2, AVPs: all}
}

// Answer returns the answer of a host to a request.
func (m Message) Answer(host string, result uint32, avps ...AVPs) Message {
	m.Flags &= Proxiable
	if isProtocolError(result) {
		m.Flags |= Error
	}
	var session AVPs
	id := m.Get(avpSessionID)
	if id != nil {
		session = Base(avpSessionID, id)
	}
	m.AVPs = slices.Concat(session, Base(avpResultCode, Number(result)), Origin(host), slices.Concat(avps...))
	return m
}
