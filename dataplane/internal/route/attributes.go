package route

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// attributes are those of a netlink message, by type. One that is absent or too short reads as zero.
type attributes map[uint16][]byte

// parseAttributes reads the attributes that follow a header of a fixed length.
func parseAttributes(message []byte, headerLength int) (attributes, error) {
	if len(message) < headerLength || len(message)%unix.NLA_ALIGNTO != 0 {
		return nil, errors.New("a netlink message is cut short")
	}
	list, err := nl.ParseRouteAttr(message[headerLength:])
	if err != nil {
		return nil, err
	}
	parsed := make(attributes, len(list))
	for _, attribute := range list {
		parsed[attribute.Attr.Type&nl.NLA_TYPE_MASK] = attribute.Value
	}
	return parsed, nil
}

func (a attributes) has(kind uint16) bool {
	_, found := a[kind]
	return found
}

func (a attributes) nested(kind uint16) attributes {
	inner, _ := parseAttributes(a[kind], 0) // A malformed one has no members.
	return inner
}

func (a attributes) number(kind uint16) int {
	if len(a[kind]) < 4 {
		return 0
	}
	return int(binary.NativeEndian.Uint32(a[kind]))
}

func (a attributes) text(kind uint16) string { return unix.ByteSliceToString(a[kind]) }

func (a attributes) addr(kind uint16) netip.Addr {
	addr, _ := netip.AddrFromSlice(a[kind])
	return addr
}
