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

// AVPs is any number of encoded AVPs, or the value of one.
type AVPs []byte

// Number encodes an Unsigned32.
func Number(n uint32) AVPs { return binary.BigEndian.AppendUint32(nil, n) }

// AVP returns an AVP whose value is its parts joined. It has the vendor if flags has V.
func AVP(code uint32, flags byte, parts ...AVPs) AVPs {
	value := slices.Concat(parts...)
	if flags&0x80 != 0 {
		value = append(Number(Vendor), value...)
	}
	return slices.Concat(Number(code), Number(uint32(flags)<<24|uint32(8+len(value))), value, make(AVPs, -len(value)&3))
}

// Base returns a mandatory AVP of the base protocol.
func Base(code uint32, parts ...AVPs) AVPs { return AVP(code, 0x40, parts...) }

// Own returns a mandatory AVP of 3GPP.
func Own(code uint32, parts ...AVPs) AVPs { return AVP(code, 0xC0, parts...) }

// All returns the values of the AVPs with a code.
func (a AVPs) All(code uint32) (values []AVPs) {
	for len(a) >= 8 {
		length := int(binary.BigEndian.Uint32(a[4:]) & 0xFFFFFF)
		start := 8 + 4*int(a[4]>>7)
		if length < start || length > len(a) {
			break
		}
		if binary.BigEndian.Uint32(a) == code {
			values = append(values, a[start:length])
		}
		a = a[min((length+3)&^3, len(a)):]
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
	return slices.Concat(Number(1<<24|uint32(20+len(m.AVPs))), Number(uint32(m.Flags)<<24|m.Command),
		Number(m.Application), Number(m.HopByHop), Number(m.EndToEnd), m.AVPs)
}

// Result returns the Result-Code.
func (m Message) Result() uint32 { return m.Get(268).Number() }

// Origin returns Origin-Host and Origin-Realm.
func Origin(host string) AVPs {
	return slices.Concat(Base(264, AVPs(host)), Base(296, AVPs("example.net")))
}

// Capabilities returns what a CER and a CEA need, but for their applications.
func Capabilities(host string) AVPs {
	return slices.Concat(Origin(host), Base(257, AVPs{0, 1, 127, 0, 0, 1}), Base(266, Number(0)), AVP(269, 0, AVPs("wire")))
}

// CER returns a Capabilities-Exchange-Request. By default it offers MB2.
func CER(host string, offers ...AVPs) Message {
	if offers == nil {
		offers = []AVPs{Base(258, Number(MB2))}
	}
	return Message{Flags: Request, Command: 257, AVPs: append(Capabilities(host), slices.Concat(offers...)...)}
}

// DWR returns a Device-Watchdog-Request.
func DWR(host string) Message { return Message{Flags: Request, Command: 280, AVPs: Origin(host)} }

// GAR returns a GCS-Action-Request.
func GAR(host string, avps ...AVPs) Message {
	return Message{Flags: Request | Proxiable, Command: 8388662, Application: MB2, AVPs: slices.Concat(
		Base(263, AVPs(host+";1;1")), Base(258, Number(MB2)), Base(277, Number(1)), Origin(host), Base(283, AVPs("example.net")), slices.Concat(avps...))}
}

// Answer returns the answer of a host to a request.
func (m Message) Answer(host string, result uint32, avps ...AVPs) Message {
	m.Flags &= Proxiable
	if result/1000 == 3 {
		m.Flags |= Error
	}
	var session AVPs
	id := m.Get(263)
	if id != nil {
		session = Base(263, id)
	}
	m.AVPs = slices.Concat(session, Base(268, Number(result)), Origin(host), slices.Concat(avps...))
	return m
}
