package rohc

// A crc is one of the checks of 5.9. Row n of the table gives the effect of an
// octet that n others follow, so the look-ups of a word need not wait for each
// other.
type crc struct {
	table  [4][256]byte
	preset byte
}

// The polynomials are reflected, as RFC 4815 2.1 requires.
var (
	crc3 = newCRC(0x06, 0x07)
	crc7 = newCRC(0x79, 0x7f)
	crc8 = newCRC(0xe0, 0xff)
)

func newCRC(polynomial, preset byte) *crc {
	c := &crc{preset: preset}
	for octet := range 256 {
		sum := byte(octet)
		for row := range c.table {
			for range 8 {
				sum = sum>>1 ^ flag(sum&1 != 0, polynomial)
			}
			c.table[row][octet] = sum
		}
	}
	return c
}

func (c *crc) add1(sum, b byte) byte { return c.table[0][sum^b] }

func (c *crc) add2(sum byte, b *[2]byte) byte { return c.table[1][sum^b[0]] ^ c.table[0][b[1]] }

func (c *crc) add4(sum byte, b *[4]byte) byte {
	return c.table[3][sum^b[0]] ^ (c.table[2][b[1]] ^ c.table[1][b[2]] ^ c.table[0][b[3]])
}

func (c *crc) add(sum byte, b []byte) byte {
	for ; len(b) >= 4; b = b[4:] {
		sum = c.add4(sum, (*[4]byte)(b))
	}
	for _, octet := range b {
		sum = c.add1(sum, octet)
	}
	return sum
}

// static starts the check of an original header with its CRC-STATIC octets
// (5.7.7.3 to 5.7.7.6).
func (c *crc) static(f *flow, packet []byte) byte {
	sum := c.preset
	if f.v6 {
		sum = c.add(sum, packet[:4])   // version, traffic class and flow label
		sum = c.add(sum, packet[6:44]) // next header, hop limit, addresses and ports
	} else {
		sum = c.add(sum, packet[:2])    // version, header length and TOS
		sum = c.add(sum, packet[6:10])  // flags, fragment offset, TTL and protocol
		sum = c.add(sum, packet[12:24]) // addresses and ports
	}
	if f.profile == RTP {
		rtp := packet[f.ipLen()+udpLen:]
		sum = c.add1(sum, rtp[0])                     // version, padding, extension and CSRC count
		sum = c.add(sum, rtp[8:rtpHeaderLen(rtp[0])]) // SSRC and CSRCs
	}
	return sum
}

// dynamic ends that check with the CRC-DYNAMIC octets.
func (c *crc) dynamic(sum byte, f *flow, packet []byte) byte {
	if f.v6 {
		sum = c.add2(sum, (*[2]byte)(packet[4:])) // payload length
	} else {
		sum = c.add4(sum, (*[4]byte)(packet[2:]))  // total length and identification
		sum = c.add2(sum, (*[2]byte)(packet[10:])) // header checksum
	}
	udp := packet[f.ipLen():]
	sum = c.add4(sum, (*[4]byte)(udp[4:])) // length and checksum
	if f.profile == RTP {
		rtp := (*[rtpLen]byte)(udp[udpLen:])
		sum = c.add1(sum, rtp[1])              // marker and payload type
		sum = c.add2(sum, (*[2]byte)(rtp[2:])) // sequence number
		sum = c.add4(sum, (*[4]byte)(rtp[4:])) // timestamp
	}
	return sum
}
