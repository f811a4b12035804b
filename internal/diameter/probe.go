package diameter

import (
	"cmp"
	"time"
)

const (
	// probeAfter is the silence after which a [Prober] sends a DWR. It is the least Tw that RFC 3539 allows.
	probeAfter = 6 * time.Second
	// probeTimeout is how long the answer may take.
	probeTimeout = 6 * time.Second
)

// Prober finds a silent peer sooner than the watchdog does. Unlike the watchdog it never ends a connection.
// The zero value is ready for use by one goroutine.
type Prober struct {
	// Timeout, unless 0, replaces the time that the answer may take.
	Timeout time.Duration

	conn     *Conn
	received uint64
	// heardAt is when received last changed, and askedAt when a DWR was sent since, or zero.
	heardAt, askedAt time.Time
}

// Answers reports whether the peer of a connection shows signs of life, and asks it for one if that is due.
// It does not block, and is meant to be called about once a second.
func (p *Prober) Answers(c *Conn) bool {
	received := c.received.Load()
	switch {
	case c != p.conn || received != p.received:
		*p = Prober{Timeout: p.Timeout, conn: c, received: received, heardAt: time.Now()}
	case !p.askedAt.IsZero():
		return time.Since(p.askedAt) < cmp.Or(p.Timeout, probeTimeout)
	case time.Since(p.heardAt) >= probeAfter:
		p.askedAt = time.Now()
		c.sendDWR()
	}
	return true
}

// HeardAt returns when [Prober.Answers] last found that a message had arrived.
func (p *Prober) HeardAt() time.Time { return p.heardAt }
