package forward

import "encoding/binary"

const (
	fragmentHeader = 8
	maxPacket      = 1<<16 - 1
)

// Fragment splits a packet that [Bearer.Map] has accepted into fragments of at most
// mtu bytes, appends each to out, and returns out. Every fragment but the last has
// the length that it also returns; that is 0 if the packet cannot be split.
//
// Mapping has made this host the packet's source, so it may do this to IPv6, and to
// IPv4 with "don't fragment". A packet that is no fragment yet gets the given id.
func Fragment(out, packet []byte, mtu int, id uint32) (_ []byte, length int) {
	if packet[0]>>4 == 4 {
		return fragmentIPv4(out, packet, mtu, uint16(id))
	}
	return fragmentIPv6(out, packet, mtu, id)
}

// fragmentIPv4 follows RFC 791 3.2.
func fragmentIPv4(out, p []byte, mtu int, id uint16) ([]byte, int) {
	const moreBit, offsetBits = 0x2000, 0x1FFF
	header := int(p[0]&0xF) * 4
	field := binary.BigEndian.Uint16(p[6:])
	body := p[header:]
	room := (mtu - header) &^ 7
	offset := int(field&offsetBits) * 8
	if room <= 0 || offset+len(p) > maxPacket {
		return out, 0
	}
	if field&(moreBit|offsetBits) != 0 {
		id = binary.BigEndian.Uint16(p[4:])
	}
	for at := 0; at < len(body); at += room {
		start := len(out)
		more := field & moreBit
		if at+room < len(body) {
			more = moreBit
		}
		out = append(append(out, p[:header]...), body[at:min(at+room, len(body))]...)
		f := out[start:]
		binary.BigEndian.PutUint16(f[2:], uint16(len(f)))
		binary.BigEndian.PutUint16(f[4:], id)
		binary.BigEndian.PutUint16(f[6:], more|uint16((offset+at)/8))
		if at > 0 {
			blankUncopied(f[IPv4Header:header])
		}
		sealIPv4(f)
	}
	return out, header + room
}

// blankUncopied overwrites the options that belong in the first fragment alone.
func blankUncopied(options []byte) {
	const end, noOperation, copied = 0, 1, 0x80
	for len(options) > 1 && options[0] != end {
		length := 1
		if options[0] != noOperation {
			length = min(max(int(options[1]), 2), len(options))
		}
		if options[0]&copied == 0 {
			for i := range length {
				options[i] = noOperation
			}
		}
		options = options[length:]
	}
}

// fragmentIPv6 follows RFC 8200 4.5.
func fragmentIPv6(out, p []byte, mtu int, id uint32) ([]byte, int) {
	const moreBit = 1
	header, link := perFragmentHeaders(p)
	protocol := p[link]
	body := p[header:]
	field := uint16(0)
	if protocol == protoFragment && len(body) >= fragmentHeader {
		protocol, field, id = body[0], binary.BigEndian.Uint16(body[2:]), binary.BigEndian.Uint32(body[4:])
		body = body[fragmentHeader:]
	}
	offset := int(field &^ 7)
	room := (mtu - header - fragmentHeader) &^ 7
	if room <= 0 || offset+len(body) > maxPacket {
		return out, 0
	}
	for at := 0; at < len(body); at += room {
		start := len(out)
		more := field & moreBit
		if at+room < len(body) {
			more = moreBit
		}
		out = append(append(out, p[:header]...), protocol, 0)
		out = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(out, uint16(offset+at)|more), id)
		out = append(out, body[at:min(at+room, len(body))]...)
		out[start+link] = protoFragment
		binary.BigEndian.PutUint16(out[start+4:], uint16(len(out)-start-IPv6Header))
	}
	return out, header + fragmentHeader + room
}

// perFragmentHeaders returns the length of the headers that every fragment repeats,
// and the place in them that names the next header.
func perFragmentHeaders(p []byte) (length, link int) {
	length = IPv6Header
	link = 6
	for at, named := length, link; at+8 <= len(p); {
		kind := p[named]
		next := at + 8 + 8*int(p[at+1])
		if next > len(p) || kind != protoHopByHop && kind != protoRouting && kind != protoDestOptions {
			break
		}
		// Destination options are repeated only if they come before one of these.
		if kind != protoDestOptions || p[at] == protoFragment {
			length = next
			link = at
		}
		at, named = next, at
	}
	return length, link
}
