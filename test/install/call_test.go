//go:build install

package install

import (
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// call is voice without a pause, to a tunnel and to a multicast group.
type call struct {
	*machine
	sites  []*lab.Receiver
	talker *lab.Talker
}

func (m *machine) startCall() *call {
	as := check.Must(m.Connect(m.Context(), mb2.ClientOptions{}))
	defer as.Close()
	bearer := check.Must(as.Activate(m.Context(), lab.VoiceBearer(1)))

	siteA := check.Close(m, check.Must(lab.ListenTunnel(m.SiteA, lab.Announced())))
	siteB := check.Close(m, check.Must(m.JoinSiteB(bearer.TMGI)))
	talker := m.KeepTalking(m.Context(), bearer.Address, 20*time.Millisecond)
	m.Cleanup(func() { check.Must(talker.Stop()) })

	c := &call{machine: m, sites: []*lab.Receiver{siteA, siteB}, talker: talker}
	c.expectVoice("at first")
	return c
}

// expectVoice waits until more packets have arrived at each site.
func (c *call) expectVoice(when string) {
	c.Helper()
	for _, site := range c.sites {
		before := site.Tally().Intact
		check.Eventually(c, "voice arrives "+when, func() bool { return site.Tally().Intact >= before+5 })
	}
}

// end checks that each site has had each packet once.
func (c *call) end() {
	c.Helper()
	sent := check.Must(c.talker.Stop())
	for _, site := range c.sites {
		got := site.Await(c.Context(), sent, check.Timeout)
		check.Equal(c, "packets at a site", got, lab.Tally{Received: sent, Intact: sent})
		check.OK(c, site.Close())
	}
	c.Logf("%d packets arrived at each site", sent)
}

func (m *machine) hasXDPProgram() bool {
	link := check.Must(m.Gateway.Netlink.LinkByName("mb2"))
	return link.Attrs().Xdp.Attached
}
