package sessions_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
)

func TestSessionsResumeWithoutTheirController(t *testing.T) {
	c := newAssociatedController(t)
	changed := session(anyPort)
	changed.QoS = pfcp.QoS{Marked: true, DSCP: 46}
	c.expect(c.Sweep(), accepted)
	deleted := c.establish(10, anyPort, 1)
	c.expect(pfcp.Delete(deleted), accepted)
	modified := c.establish(11, anyPort, 2)
	c.expect(pfcp.Modify(modified, changed), accepted)
	c.establish(12, anyPort, 3)
	before := c.bearers

	c.restart(newEngine())
	check.Equal(t, "the bearers", c.bearers, before)
	check.Equal(t, "took over", c.tookOver, true)

	c.expect(c.Associate(), accepted)
	c.establish(11, 2, 2)
	c.expect(c.Sweep(), accepted)
	c.expectPorts(2)

	c.addressState.Addr = mb2u.Next()
	c.restart(newEngine())
	c.expectPorts()
}

func TestWhatXDPKnowsBetterIsLeftToIt(t *testing.T) {
	c := newAssociatedController(t)
	for port := range uint16(3) {
		c.establish(uint64(10+port), anyPort, port+1)
	}
	e := newEngine()
	e.revisions = map[uint16]uint64{1: c.revisions[1], 2: 7, 3: 7}
	e.inherited = []uint16{2, 3}

	c.restart(e)
	c.expectPorts(1)

	c.expect(c.Associate(), accepted)
	c.expect(c.Establish(20, session(anyPort)), ie.CauseNoResourcesAvailable)
	c.establish(11, 2, 2)
	c.expect(c.Sweep(), accepted)
	c.expectPorts(2)
	check.Equal(t, "not removed", e.inherited, []uint16{2})
}

func TestASweepLeavesWhatAnotherClusterMayOwn(t *testing.T) {
	c := newController(t)
	c.at(1).claim("a", 1)
	c.establish(10, anyPort, 1)
	c.at(2).claim("b", 1)
	c.establish(10, anyPort, 2)
	c.establish(11, anyPort, 3)
	c.table.Close()
	check.OK(t, os.Truncate(filepath.Join(c.options.Dir, "sessions"), 0))
	e := newEngine()
	e.inherited = []uint16{1, 2, 3}
	c.open(e)

	c.at(1).claim("a", 1)
	c.establish(10, 1, 1)
	c.expect(c.Sweep(), accepted)
	check.Equal(t, "forwarded after the first cluster's sweep", e.inherited, []uint16{1, 2, 3})
	check.Contains(t, c.log.String(), "may own them", "bearers=2 cluster=b")

	c.at(2).claim("b", 1)
	c.establish(10, 2, 2)
	c.expect(c.Sweep(), accepted)
	check.Equal(t, "forwarded after the second's", e.inherited, []uint16{1, 2})
	check.Contains(t, c.log.String(), `no controller has restored them" bearers=1`)
	check.Equal(t, "took over", c.tookOver, true)
}

func TestAnOldProgramStaysUntilItsBearersAreKnown(t *testing.T) {
	c := newAssociatedController(t)
	c.establish(10, anyPort, 1)
	c.table.Close()
	check.OK(t, os.WriteFile(filepath.Join(c.options.Dir, "sessions"), []byte("nonsense\n"), 0o600))
	c.open(newEngine())
	c.restart(newEngine())
	c.expect(c.Associate(), accepted)
	check.Equal(t, "took over before the sweep", c.tookOver, false)
	c.expect(c.Sweep(), accepted)
	check.Equal(t, "took over after it", c.tookOver, true)
}

// The controller restores the ports in the opposite order to that of the pool.
func BenchmarkRestore(b *testing.B) {
	for _, n := range []uint16{1000, 10000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				c := newControllerWithPorts(b, n)
				c.expect(c.Associate(), accepted)
				for port := n; port > 0; port-- {
					c.establish(uint64(port), port, port)
				}
				c.restart(newEngine())
			}
		})
	}
}
