package client

import "github.com/msf-gateway/msf/mcx/subchannel"

// duplicateWindow is how many packets of a group are remembered to detect duplicates: 20 s of voice.
const duplicateWindow = 1024

// packetID is the sequence number, timestamp and source of an RTP packet. With the
// timestamp, a talker who starts counting anew is not taken for a repeat.
type packetID [10]byte

// Heard counts the packets of a group. The first three were played, by the way they came.
type Heard struct {
	Bearer     uint64 `json:"bearer"`
	Recovered  uint64 `json:"recovered"`
	Unicast    uint64 `json:"unicast"`
	Duplicates uint64 `json:"duplicates"`
}

type group struct {
	Group
	inCall bool
	// callSession is the session identity that call control has given to the present call, if any.
	callSession string
	// paged counts the Application Paging messages for the group.
	paged uint64
	heard Heard
	seen  map[packetID]bool
	// order holds the keys of seen, oldest first.
	order []packetID
}

// Unicast takes a packet of a group's voice that did not come over a bearer.
func (c *Client) Unicast(name string, rtp []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	g := c.groupNamed(name)
	if g != nil && g.inCall {
		c.play(g, rtp, &g.heard.Unicast)
	}
}

func (c *Client) groupNamed(name string) *group {
	for _, g := range c.groups {
		if g.Name == name {
			return g
		}
	}
	return nil
}

// play passes an RTP packet on and counts it, unless it is a duplicate.
func (c *Client) play(g *group, rtp []byte, counter *uint64) {
	if !subchannel.IsRTP(rtp) {
		return
	}
	id := packetID(rtp[2:12])
	if g.seen[id] {
		g.heard.Duplicates++
		return
	}

	g.seen[id] = true
	g.order = append(g.order, id)
	if len(g.order) > duplicateWindow {
		delete(g.seen, g.order[0])
		g.order = g.order[1:]
	}
	*counter++
	c.options.Play(g.Name, rtp)
}
