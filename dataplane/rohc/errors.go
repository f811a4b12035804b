package rohc

import "errors"

// These are fixed values, so that a receiver that is out of sync allocates nothing.
var (
	errTruncated  = errors.New("rohc: packet ends inside its header")
	errCID        = errors.New("rohc: CID is above MAX_CID or longer than two octets")
	errPacketType = errors.New("rohc: unknown packet type")
	errCRC        = errors.New("rohc: header fails its CRC")
	errNoContext  = errors.New("rohc: no context for this CID; waiting for a full header")
	errOutOfSync  = errors.New("rohc: context is out of step; waiting for a refresh")
	errTooLong    = errors.New("rohc: payload is too long for the IP length field")
	errVersion    = errors.New("rohc: header is not IPv4, IPv6 or RTP version 2")
	errProfileDyn = errors.New("rohc: IR-DYN names a profile that its context cannot take")
	errTimestamp  = errors.New("rohc: timestamp is scaled with no stride, or unscaled with no bits")
	errMarker     = errors.New("rohc: the two marker bits differ")

	errProfile  = errors.New("rohc: profiles other than 0, 1 and 2 are not supported")
	errSegment  = errors.New("rohc: segmentation is not supported")
	errNotUDP   = errors.New("rohc: only one IP header, followed by UDP, is supported")
	errList     = errors.New("rohc: lists of IP extension headers are not supported")
	errCSRCs    = errors.New("rohc: a CSRC list that refers to earlier lists or items is not supported")
	errReliable = errors.New("rohc: reliable mode is not supported")
	errTimer    = errors.New("rohc: timer-based timestamp compression is not supported")
)
