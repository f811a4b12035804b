package diameter

import (
	"encoding/binary"
	"iter"

	"github.com/fiorix/go-diameter/v4/diam/avp"
)

// Encoded is a body, or the value of an AVP, that has not been checked. Reading it costs no memory,
// and stops in silence at a fault. So it serves to sort messages, and not to act on them.
type Encoded []byte

// All returns the values of the members of one type.
func (e Encoded) All(def *Def) iter.Seq[Encoded] {
	return func(yield func(Encoded) bool) {
		value, rest := e.find(def)
		for value != nil && yield(value) {
			value, rest = rest.find(def)
		}
	}
}

// First returns the value of the first member of a type, or nil if there is none.
func (e Encoded) First(def *Def) Encoded {
	value, _ := e.find(def)
	return value
}

// find also returns what follows the member. It is faster than frames, which describes each AVP and each fault.
func (e Encoded) find(def *Def) (value, rest Encoded) {
	for len(e) >= avpHeaderLength {
		code := binary.BigEndian.Uint32(e)
		length := int(binary.BigEndian.Uint32(e[4:]) & 0xFFFFFF)
		headerLength := avpHeaderLength
		var vendor uint32
		if e[4]&avp.Vbit != 0 {
			headerLength = vendorAVPHeaderLength
		}
		if length < headerLength || length > len(e) {
			break
		}
		if headerLength == vendorAVPHeaderLength {
			vendor = binary.BigEndian.Uint32(e[avpHeaderLength:])
		}
		value = e[headerLength:length]
		e = e[min(paddedLength(length), len(e)):]
		if code == def.Code && vendor == def.Vendor {
			return value, e
		}
	}
	return nil, nil
}

// Uint32 returns the number, or 0 if the value is not four octets long.
func (e Encoded) Uint32() uint32 {
	if len(e) != 4 {
		return 0
	}
	return binary.BigEndian.Uint32(e)
}

// Stub returns a request with no more than [Local.Answer] and [Conn.Answer] need of it.
func (m *Message) Stub() *Message {
	stub := &Message{header: m.header}
	for f, err := range frames(m.Body) {
		needed := f.code == sessionID.Code || f.code == proxyInfo.Code || f.code == originHost.Code
		if err == nil && f.vendor == 0 && needed {
			stub.Body = f.appendPadded(stub.Body)
		}
	}
	return stub
}
