package forward

import "encoding/binary"

const (
	maxPacket = 1<<16 - 1
	// fragmentUnit divides the offset of every fragment, and the length of all but the last.
	fragmentUnit = 8
)

// Fragment splits a packet that [Bearer.Map] has accepted into fragments of at most
// mtu bytes, appends each to out, and returns out. Every fragment but the last has
// the length that it also returns; that is 0 if the packet cannot be split.
//
// Mapping has made this host the packet's source, so it may do this to IPv6, and to
// IPv4 with "don't fragment". A packet that is no fragment yet gets the given id.
func Fragment(out, packet []byte, mtu int, id uint32) (_ []byte, length int) {
	if ipVersion(packet) == 4 {
		return fragmentIPv4(out, packet, mtu, uint16(id))
	}
	return fragmentIPv6(out, packet, mtu, id)
}

func roundDownToUnit(length int) int { return length &^ (fragmentUnit - 1) }

// fragmentIPv4 follows RFC 791 3.2.
func fragmentIPv4(out, packet []byte, mtu int, id uint16) ([]byte, int) {
	header := packet[:ipv4HeaderLength(packet)]
	body := packet[len(header):]
	flagsAndOffset := binary.BigEndian.Uint16(header[ipv4Fragment:])
	offset := int(flagsAndOffset&ipv4OffsetMask) * fragmentUnit
	room := roundDownToUnit(mtu - len(header))
	if room <= 0 || offset+len(packet) > maxPacket {
		return out, 0
	}
	isFragment := flagsAndOffset&(ipv4MoreFragments|ipv4OffsetMask) != 0
	if isFragment {
		id = binary.BigEndian.Uint16(header[ipv4ID:])
	}

	for at := 0; at < len(body); at += room {
		end := min(at+room, len(body))
		more := flagsAndOffset & ipv4MoreFragments
		if end < len(body) {
			more = ipv4MoreFragments
		}

		start := len(out)
		out = append(out, header...)
		out = append(out, body[at:end]...)
		fragment := out[start:]
		binary.BigEndian.PutUint16(fragment[ipv4TotalLength:], uint16(len(fragment)))
		binary.BigEndian.PutUint16(fragment[ipv4ID:], id)
		binary.BigEndian.PutUint16(fragment[ipv4Fragment:], more|uint16((offset+at)/fragmentUnit))
		if at > 0 {
			blankUncopiedOptions(fragment[IPv4Header:len(header)])
		}
		setIPv4Checksum(fragment)
	}
	return out, len(header) + room
}

// blankUncopiedOptions overwrites the options that belong in the first fragment alone.
func blankUncopiedOptions(options []byte) {
	const endOfList, noOperation, copiedFlag = 0, 1, 0x80
	for len(options) > 1 && options[0] != endOfList {
		length := 1
		if options[0] != noOperation {
			length = min(max(int(options[1]), 2), len(options))
		}
		if options[0]&copiedFlag == 0 {
			for i := range length {
				options[i] = noOperation
			}
		}
		options = options[length:]
	}
}

// fragmentIPv6 follows RFC 8200 4.5.
func fragmentIPv6(out, packet []byte, mtu int, id uint32) ([]byte, int) {
	const moreFragments = 1
	headersLength, nextHeaderAt := perFragmentHeaders(packet)
	protocol := packet[nextHeaderAt]
	body := packet[headersLength:]

	var offsetAndFlags uint16
	isFragment := protocol == protoFragment && len(body) >= ipv6FragmentHeader
	if isFragment {
		protocol = body[0]
		offsetAndFlags = binary.BigEndian.Uint16(body[2:])
		id = binary.BigEndian.Uint32(body[4:])
		body = body[ipv6FragmentHeader:]
	}
	offset := roundDownToUnit(int(offsetAndFlags)) // The flags are in the low bits.
	room := roundDownToUnit(mtu - headersLength - ipv6FragmentHeader)
	if room <= 0 || offset+len(body) > maxPacket {
		return out, 0
	}

	for at := 0; at < len(body); at += room {
		end := min(at+room, len(body))
		more := offsetAndFlags & moreFragments
		if end < len(body) {
			more = moreFragments
		}

		start := len(out)
		out = append(out, packet[:headersLength]...)
		out = append(out, protocol, 0)
		out = binary.BigEndian.AppendUint16(out, uint16(offset+at)|more)
		out = binary.BigEndian.AppendUint32(out, id)
		out = append(out, body[at:end]...)
		fragment := out[start:]
		fragment[nextHeaderAt] = protoFragment
		binary.BigEndian.PutUint16(fragment[ipv6PayloadLength:], uint16(len(fragment)-IPv6Header))
	}
	return out, headersLength + ipv6FragmentHeader + room
}

// perFragmentHeaders returns the length of the headers that every fragment repeats,
// and the offset of the Next Header field in the last of them.
func perFragmentHeaders(packet []byte) (length, nextHeaderAt int) {
	length = IPv6Header
	nextHeaderAt = ipv6NextHeader

	kind := packet[ipv6NextHeader]
	start := IPv6Header
	for start+ipv6ExtensionUnit <= len(packet) {
		end := start + extensionLength(packet[start:])
		mayRepeat := kind == protoHopByHop || kind == protoRouting || kind == protoDestOptions
		if !mayRepeat || end > len(packet) {
			break
		}
		// Destination options are repeated only if a header that is repeated, or a fragment header, follows them.
		nextKind := packet[start]
		if kind != protoDestOptions || nextKind == protoFragment {
			length = end
			nextHeaderAt = start
		}
		kind = nextKind
		start = end
	}
	return length, nextHeaderAt
}
