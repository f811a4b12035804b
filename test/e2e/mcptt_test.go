package e2e

import (
	"bytes"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

func TestTheMCPTTDemo(t *testing.T) {
	t.Parallel()
	words := []string{"engine1: 0 missed", "engine3: 0 missed", "reports not-listening", "all three drop its announcement"}
	asRoot := msflab(t, nil, "demo", "--scenario", "mcptt")
	asUser := msflab(t, unprivileged(), "demo", "--scenario", "mcptt")
	asRoot.ends(0, words...)
	asUser.ends(0, words...)
}

// groupCall counts what the talker has said.
type groupCall struct {
	*rig
	*lab.MCPTT
	said int
}

func (r *rig) groupCall(phones ...*lab.Phone) *groupCall {
	return &groupCall{rig: r, MCPTT: check.Must(r.AddMCPTT(phones...))}
}

func (g *groupCall) begin() {
	g.Helper()
	g.start()
	check.OK(g, g.Start(g.Context()))
}

// say sends packets, and checks that each phone has played all that was ever said, once.
func (g *groupCall) say(packets int) {
	g.Helper()
	for range packets {
		check.OK(g, g.Say(g.said))
		g.said++
		time.Sleep(10 * time.Millisecond)
	}
	for _, p := range g.Phones {
		check.Equal(g, "played by "+p.Name, p.Speaker.Await(g.Context(), g.said, check.Patience), lab.Tally{Received: g.said, Intact: g.said})
	}
}

// reach talks until the server serves all phones by one path.
func (g *groupCall) reach(path string) {
	g.Helper()
	for i, p := range g.Phones {
		check.Eventually(g, p.Name+" is served by "+path, func() bool {
			g.say(1)
			return check.Must(g.State(g.Context())).Users[i].Groups["fire"] == path
		})
	}
}

// onBearer checks that the phones hear the call on the bearer alone.
func (g *groupCall) onBearer() {
	g.Helper()
	g.reach("bearer")
	unicast := g.metric(g.Server, `msfmcx_sent_packets_total{path="unicast"}`)
	g.say(20)
	check.Equal(g, "packets by unicast", g.metric(g.Server, `msfmcx_sent_packets_total{path="unicast"}`), unicast)
}

func TestAClientUndoesROHCAndFEC(t *testing.T) {
	var lossy atomic.Bool
	p := &lab.Phone{Name: "engine1", Tunnel: true, Loses: func(n int64) bool { return lossy.Load() && n%29 == 0 }}
	g := newRig(t).groupCall(p)
	g.Server.Set("bearers", "[{name: city, sais: [1], address: 239.1.1.1, bitrate: 512 kbit/s, rohc: true, fec: true}]")
	g.begin()
	g.onBearer()
	b := check.Must(g.State(t.Context())).Bearers[0]
	check.Equal(t, "the gateway has granted both", b.ROHC && b.FEC, true)
	lossy.Store(true)
	g.say(120)
	check.Equal(t, "some packets were recovered", check.Must(p.State(t.Context())).Heard["fire"].Recovered > 0, true)
}

func TestSIPOverTLS(t *testing.T) {
	p := &lab.Phone{Name: "engine1", Transport: "tls"}
	g := newRig(t).groupCall(p)
	authority := pki.NewAuthority()
	g.Server.Set("sip.listen", fmt.Sprintf(`"tls://%s"`, g.AS.At(lab.SIPPort)))
	g.Server.Set("sip.tls", authority.Write(g.Dir, g.AS.Addr.String()).YAML())
	p.Set("sip.tls", authority.Write(g.Dir, p.Node.Addr.String()).YAML())
	g.begin()
	g.onBearer()
}

func TestAGroupCallOutlivesItsBearer(t *testing.T) {
	p := &lab.Phone{Name: "engine1", Form: "mbs"}
	g := newRig(t).groupCall(p)
	g.Server.Set("location", "{changes: sai, min_interval: 1s}")
	g.begin()
	g.onBearer()
	tmgi := func() string { return check.Must(p.State(t.Context())).Bearers[0].TMGI }
	first := tmgi()

	check.OK(t, g.MSFC.Kill())
	g.reach("unicast")
	g.restart(g.MSFC)
	g.onBearer()
	check.Equal(t, "the TMGI after msfc's restart", tmgi(), first)

	g.reloadWith(g.Server, "bearers", "[{name: city, sais: [1, 2], address: 239.1.1.1}]")
	pageUntil(g.rig, p.Daemon, "/api/v1/state", "the update has come", func(s lab.PhoneState) bool { return len(s.Bearers[0].Areas) == 2 })
	check.OK(t, p.Notice(t.Context(), `{"event": "areas", "sais": [2]}`))
	check.OK(t, g.AwaitAll(t.Context(), "has reported its area", func(u lab.UserState) bool { return u.Location != nil && u.Location.SAI == 2 }))
	g.onBearer()

	check.Must(g.MSFC.Ctl(t.Context(), "release", first))
	pageUntil(g.rig, p.Daemon, "/api/v1/state", "another bearer is the only one", func(s lab.PhoneState) bool { return len(s.Bearers) == 1 && s.Bearers[0].TMGI != first })
	g.onBearer()

	g.restart(p.Daemon)
	check.OK(t, g.Await(t.Context(), "it has been told again", func(s lab.ServerState) bool {
		return len(s.Users[0].Listening) == 1 && len(check.Must(p.State(t.Context())).Bearers) == 1
	}))
	g.onBearer()
	g.holds(1, 1)
}

func TestTsharkReadsTheAnnouncementAndTheMap(t *testing.T) {
	p := &lab.Phone{Name: "engine1"}
	g := newRig(t).needHosts().groupCall(p)
	need.Program(t, "tshark")
	sipTap := check.Close(t, check.Must(p.Node.Tap(lab.SiteLink)))
	radioTap := check.Close(t, check.Must(p.Node.Tap("radio")))
	g.begin()
	g.reach("bearer")

	c := captured(t, sipTap)
	c.expect("sip && (_ws.malformed || _ws.expert.severity >= warning) && !tcp.analysis.flags", "frame.number")
	const announcement = "sdp && sip.Method == MESSAGE"
	c.expect(announcement, "sip.r-uri sip.pai.addr sip.Accept-Contact mime_multipart.header.content-type",
		`sip:engine1@ims.example.net sip:mbms@mc.example.net *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit `+
			"application/sdp,application/vnd.3gpp.mcptt-mbms-usage-info+xml,application/vnd.3gpp.mcptt-info+xml")
	c.expect(announcement, "sdp.media sdp.connection_info.address sdp.mime.type",
		"audio 9 RTP/AVP 97,application 5000 udp MCPTT,application 9 udp MCPTT 0.0.0.0,239.1.1.1,0.0.0.0 AMR-WB")
	c.expect("sip.Method == MESSAGE && !sdp", "sip.r-uri sip.ppi.addr", "sip:mbms@mc.example.net sip:engine1@ims.example.net")
	c.expect("sip.Status-Code", "sip.Status-Code", "200")

	// tshark 4.0 knows the packet only by its name in the first releases.
	c = captured(t, radioTap)
	c.options = []string{"-d", "udp.port==5000,rtcp"}
	c.expect("udp.dstport == 5000", "ip.src ip.dst rtcp.app.name rtcp.app.subtype", "10.0.241.16 232.0.1.0 MCMC 0")
	c.pcap = bytes.ReplaceAll(c.pcap, []byte("MCMC"), []byte("MCCP"))
	c.expect("udp.dstport == 5000", strings.ReplaceAll("?tmgi ?audio_m_line_no ?floor_m_line_no ?media_port_no ?ipv4", "?", "rtcp.app_data.mccp."), "00010000f110 1 0 5004 239.1.1.1")
}
