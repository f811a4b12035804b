package sessions_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
)

// Capture returns one that can only be started.
func (e *engine) Capture(uint16, time.Duration) (*dataplane.Capture, error) {
	return new(dataplane.Capture), nil
}

func (c *controller) expectCapture(action pfcp.CaptureAction, id, seid uint64, want uint8) {
	c.Helper()
	c.expect(c.RequestCapture(pfcp.CaptureRequest{ID: id, Action: action, SEID: seid}), want)
}

func TestAClusterCapturesOnlyItsOwnSessionsAndOnlyItsShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newAssociatedController(t)
		first := c.Addr
		ours := c.establish(10, anyPort, 1)
		const share = 64
		for id := range uint64(share) {
			c.expectCapture(pfcp.CaptureStart, id, ours, accepted)
		}
		c.expectCapture(pfcp.CaptureStart, 0, ours, accepted) // This is a retransmission.
		c.expectCapture(pfcp.CaptureStart, share, ours, ie.CauseNoResourcesAvailable)
		c.expectCapture("replay", 0, ours, ie.CauseMandatoryIEIncorrect)

		c.Addr = first.Next()
		c.expectCapture(pfcp.CaptureStart, 0, ours, noAssociation)
		c.expect(c.Associate(), accepted)
		c.expectCapture(pfcp.CaptureStart, 0, ours, ie.CauseSessionContextNotFound)
		c.expectCapture(pfcp.CaptureRead, 0, 0, ie.CauseSessionContextNotFound)
		c.expectCapture(pfcp.CaptureStart, 0, c.establish(10, anyPort, 2), accepted)

		// Captures that were abandoned take no room.
		c.Addr = first
		time.Sleep(pfcp.CaptureLease + time.Millisecond)
		c.expectCapture(pfcp.CaptureStart, share, ours, accepted)
	})
}
