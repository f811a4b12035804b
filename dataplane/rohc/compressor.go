package rohc

import (
	"slices"
	"time"
)

const (
	// maxContexts bounds a compressor's memory and its search for a flow. It
	// also keeps every large CID to one octet.
	maxContexts = 64

	defaultRefresh = time.Second

	// maxNewSSRCs is how many SSRCs on one pair of ports may have a context
	// after a single packet each.
	maxNewSSRCs = 2
)

// A Compressor compresses the packets of one channel. It keeps a context for
// each of up to MAX_CID+1 flows, and never more than 64. A further flow takes
// the context that was used least recently.
type Compressor struct {
	contexts []*encoder // the most recently used is first
	limit    int
	largeCID bool
	unstable [4]unstablePorts // the latest is first
}

// unstablePorts are addresses and ports on which packets look like RTP, but keep changing their SSRC.
type unstablePorts struct {
	endpoints   [36]byte
	recentSSRCs [4]uint32 // the last that were sent uncompressed
}

// NewCompressor returns a compressor for a channel with the given MAX_CID,
// which is at most 16383. Above 15, the channel has large CIDs.
func NewCompressor(maxCID uint16) (*Compressor, error) {
	if err := checkMaxCID(maxCID); err != nil {
		return nil, err
	}
	return &Compressor{limit: min(int(maxCID)+1, maxContexts), largeCID: maxCID > maxSmallCID}, nil
}

// Compress appends the ROHC packet for one IP packet to dst, which must not
// overlap it. It allocates only to grow dst or to add a context.
//
// A packet that would not come back bit for bit from profile is sent Uncompressed, so
// packet may hold anything, and a receiver needs no profile but those two. An unknown
// profile counts as Uncompressed.
//
// refresh is the target time between full headers of this flow, or one second
// if it is not positive. now is a monotonic time from any origin.
func (c *Compressor) Compress(dst, packet []byte, profile Profile, refresh, now time.Duration) []byte {
	var h header
	h.parse(packet, profile)
	e := c.find(&h.flow)
	if e == nil {
		e = c.admit(&h.flow, now)
	}
	if refresh <= 0 {
		refresh = defaultRefresh
	}
	if now-e.refreshed >= refresh {
		e.refreshed = now
		e.pending.full = max(e.pending.full, refreshRepeats)
	}
	if e.profile == Uncompressed {
		return e.appendUncompressed(dst, packet)
	}
	return e.appendCompressed(dst, &h.fields, packet)
}

// find returns the context of a flow, if it has one, and marks it as used.
func (c *Compressor) find(f *flow) *encoder {
	for i, e := range c.contexts {
		if e.flow == *f {
			if i > 0 {
				c.promote(i)
			}
			return e
		}
	}
	return nil
}

// promote makes a context the most recently used.
func (c *Compressor) promote(i int) {
	e := c.contexts[i]
	copy(c.contexts[1:], c.contexts[:i])
	c.contexts[0] = e
}

// admit finds a context for a packet whose flow has none.
//
// Repair symbols and ciphertext can pass for RTP with a new SSRC in each
// packet, and would push every real flow out. So on ports that have shown this,
// a packet goes uncompressed unless its SSRC has come before.
func (c *Compressor) admit(f *flow, now time.Duration) *encoder {
	if f.profile != RTP || c.admitsSSRC(f) {
		return c.open(f, now)
	}
	uncompressed := &flow{profile: Uncompressed}
	e := c.find(uncompressed)
	if e == nil {
		e = c.open(uncompressed, now)
	}
	return e
}

// admitsSSRC reports whether an RTP flow may have a context. If not, it notes that the SSRC has come.
func (c *Compressor) admitsSSRC(f *flow) bool {
	i := slices.IndexFunc(c.unstable[:], func(ports unstablePorts) bool { return ports.endpoints == f.endpoints })
	if i < 0 {
		if c.countNewSSRCs(f) < maxNewSSRCs {
			return true
		}
		copy(c.unstable[1:], c.unstable[:])
		c.unstable[0] = unstablePorts{endpoints: f.endpoints}
		i = 0
	}

	recent := c.unstable[i].recentSSRCs[:]
	if slices.Contains(recent, f.ssrc) {
		return true
	}
	copy(recent[1:], recent)
	recent[0] = f.ssrc
	return false
}

// countNewSSRCs counts the RTP contexts on f's ports that have had one packet.
func (c *Compressor) countNewSSRCs(f *flow) int {
	var n int
	for _, e := range c.contexts {
		if e.window.filled == 1 && e.profile == RTP && e.endpoints == f.endpoints {
			n++
		}
	}
	return n
}

// open gives a flow a fresh context. It prefers an unused CID, since a receiver that misses the
// first full headers then has no old context to misread the flow with.
func (c *Compressor) open(f *flow, now time.Duration) *encoder {
	inUse := len(c.contexts)
	if inUse < c.limit {
		c.contexts = append(c.contexts, &encoder{cid: cid{number: uint8(inUse), large: c.largeCID}})
	}
	// The last context is either the new one or the least recently used.
	c.promote(len(c.contexts) - 1)

	e := c.contexts[0]
	*e = encoder{cid: e.cid, generation: e.generation, refreshed: now, pending: pendingRepeats{full: repeats}}
	e.flow = *f
	e.stride = 1
	// 5.11.1 wants the UDP profile to count from an arbitrary number.
	e.sn = uint16(now)
	return e
}
