package e2e

import (
	"bytes"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

// groupCall is an MCPTT server and its phones, which are all in the group fire.
type groupCall struct {
	*rig
	*lab.MCPTT
	packetsSent int
}

func (r *rig) newGroupCall(phones ...*lab.Phone) *groupCall {
	return &groupCall{rig: r, MCPTT: check.Must(r.AddMCPTT(phones...))}
}

// startAll starts the gateway, the server and the phones.
func (g *groupCall) startAll() {
	g.Helper()
	g.start()
	check.OK(g, g.Start(g.Context()))
}

// speak sends packets, and checks that each phone has played each packet of the whole call once.
func (g *groupCall) speak(packets int) {
	g.Helper()
	for range packets {
		check.OK(g, g.Say(g.packetsSent))
		g.packetsSent++
		time.Sleep(10 * time.Millisecond) // This keeps the voice within the bearer's rate.
	}
	for _, phone := range g.Phones {
		expectReceived(g, "played by "+phone.Name, phone.Speaker, g.packetsSent)
	}
}

// speakUntilServedBy speaks until the server serves all phones by one path, "bearer" or "unicast".
func (g *groupCall) speakUntilServedBy(path string) {
	g.Helper()
	for i, phone := range g.Phones {
		check.Eventually(g, phone.Name+" is served by "+path, func() bool {
			g.speak(1)
			return check.Must(g.State(g.Context())).Users[i].Groups["fire"] == path
		})
	}
}

// expectOnlyOnBearer checks that the phones hear the call on the bearer, with no unicast.
func (g *groupCall) expectOnlyOnBearer() {
	g.Helper()
	const sentByUnicast = `msfmcx_sent_packets_total{path="unicast"}`
	g.speakUntilServedBy("bearer")
	before := metric(g, g.Server, sentByUnicast)
	g.speak(samplePackets)
	check.Equal(g, "packets by unicast", metric(g, g.Server, sentByUnicast), before)
}

func phoneState(t *testing.T, phone *lab.Phone) lab.PhoneState {
	t.Helper()
	state, err := phone.State(t.Context())
	check.OK(t, err)
	return state
}

func TestAClientUndoesROHCAndFEC(t *testing.T) {
	var isLossy atomic.Bool
	phone := &lab.Phone{Name: "engine1", Tunnel: true, Loses: func(n int64) bool { return isLossy.Load() && n%29 == 0 }}
	g := newRig(t).newGroupCall(phone)
	g.Server.Set("bearers", "[{name: city, sais: [1], address: 239.1.1.1, bitrate: 512 kbit/s, rohc: true, fec: true}]")
	g.startAll()
	g.expectOnlyOnBearer()
	bearer := check.Must(g.State(t.Context())).Bearers[0]
	check.Equal(t, "the gateway has granted both", bearer.ROHC && bearer.FEC, true)

	isLossy.Store(true)
	g.speak(120)
	check.Equal(t, "some packets were recovered", phoneState(t, phone).Heard["fire"].Recovered > 0, true)
}

func TestSIPOverTLS(t *testing.T) {
	phone := &lab.Phone{Name: "engine1", Transport: "tls"}
	g := newRig(t).newGroupCall(phone)
	authority := pki.NewAuthority()
	g.Server.Set("sip.listen", fmt.Sprintf(`"tls://%s"`, g.AS.At(lab.SIPPort)))
	g.Server.Set("sip.tls", authority.Write(g.Dir, g.AS.Addr.String()).YAML())
	phone.Set("sip.tls", authority.Write(g.Dir, phone.Node.Addr.String()).YAML())
	g.startAll()
	g.expectOnlyOnBearer()
}

func TestAGroupCallOutlivesItsBearer(t *testing.T) {
	phone := &lab.Phone{Name: "engine1", Form: "mbs"}
	g := newRig(t).newGroupCall(phone)
	g.Server.Set("location", "{changes: sai, min_interval: 1s}")
	g.startAll()
	g.expectOnlyOnBearer()
	firstTMGI := phoneState(t, phone).Bearers[0].TMGI

	check.OK(t, g.MSFC.Kill())
	g.speakUntilServedBy("unicast")
	g.restart(g.MSFC)
	g.expectOnlyOnBearer()
	check.Equal(t, "the TMGI after msfc's restart", phoneState(t, phone).Bearers[0].TMGI, firstTMGI)

	// The bearer gets a second area, and the phone moves there.
	g.Server.Set("bearers", "[{name: city, sais: [1, 2], address: 239.1.1.1}]")
	g.reload(g.Server)
	awaitJSON(t, phone.Daemon, "/api/v1/state", "the update has come", func(state lab.PhoneState) bool {
		return len(state.Bearers[0].Areas) == 2
	})
	check.OK(t, phone.PostEvent(t.Context(), `{"event": "areas", "sais": [2]}`))
	isInSecondArea := func(user lab.UserState) bool { return user.Location != nil && user.Location.SAI == 2 }
	check.OK(t, g.AwaitAll(t.Context(), "has reported its area", isInSecondArea))
	g.expectOnlyOnBearer()

	g.msfctl(0, "release "+firstTMGI)
	awaitJSON(t, phone.Daemon, "/api/v1/state", "another bearer is the only one", func(state lab.PhoneState) bool {
		return len(state.Bearers) == 1 && state.Bearers[0].TMGI != firstTMGI
	})
	g.expectOnlyOnBearer()

	g.restart(phone.Daemon)
	awaitJSON(t, g.Server, "/api/v1/state", "the bearer is announced again", func(state lab.ServerState) bool {
		return len(state.Users[0].Listening) == 1 && len(phoneState(t, phone).Bearers) == 1
	})
	g.expectOnlyOnBearer()
	g.awaitTMGIsAndBearers(1, 1)
}

// pageAndAnnounce has the server send both messages once, and waits until the phone has had them.
func (g *groupCall) pageAndAnnounce(phone *lab.Phone) {
	g.Helper()
	check.OK(g, g.Page(g.Context()))
	check.OK(g, g.AnnounceOnBearer(g.Context()))
	awaitJSON(g.T, phone.Daemon, "/api/v1/state", "both have come", func(state lab.PhoneState) bool {
		return state.Paged["fire"] == 1 && state.AnnouncementsOnBearer == 1
	})
}

func TestAPhoneKeepsItsCallOnTheWayTo5G(t *testing.T) {
	phone := &lab.Phone{Name: "engine1"}
	g := newRig(t).newGroupCall(phone)
	g.Server.Set("location", "{changes: rat, min_interval: 1s}")
	g.startAll()
	// The server is not configured with this session identity.
	const callStarted = `{"event": "call_started", "group": "fire", "session": "sip:12345@controller1.example.net"}`
	check.OK(t, phone.PostEvent(t.Context(), callStarted))
	g.expectOnlyOnBearer()

	check.OK(t, phone.PostEvent(t.Context(), `{"event": "rat_change", "change": "LTE-MBMS-to-5G-MBS"}`))
	check.OK(t, g.AwaitAll(t.Context(), "listens on 5G", func(user lab.UserState) bool {
		return user.RAT == "5g" && len(user.Listening) == 1
	}))
	g.expectOnlyOnBearer()
	g.pageAndAnnounce(phone)

	for _, kind := range []string{"paging", "announcement"} {
		sent := metric(g, g.Server, fmt.Sprintf("msfmcx_sent_control_messages_total{kind=%q}", kind))
		check.Equal(t, kind, sent, 1)
	}
	check.Equal(t, "paged", metric(g, phone.Daemon, "msfmcx_paged_total"), 1)
}

func TestTsharkReadsTheAnnouncementAndTheMap(t *testing.T) {
	phone := &lab.Phone{Name: "engine1"}
	g := newNamespaceRig(t).newGroupCall(phone)
	need.Program(t, "tshark")
	sipTap := startTap(t, phone.Node, lab.SiteLink)
	radioTap := startTap(t, phone.Node, "radio")
	g.startAll()
	g.speakUntilServedBy("bearer")
	g.pageAndAnnounce(phone)

	const (
		announcement = "sdp && sip.Method == MESSAGE"
		report       = "!sdp && sip.Method == MESSAGE"
	)
	sip := captureOf(t, sipTap)
	sip.expectNone("sip && (_ws.malformed || _ws.expert.severity >= warning) && !tcp.analysis.flags")
	sip.expect(announcement, "sip.r-uri sip.pai.addr sip.Accept-Contact mime_multipart.header.content-type",
		"sip:engine1@ims.example.net sip:mbms@mc.example.net "+
			`*;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit `+
			"application/sdp,application/vnd.3gpp.mcptt-mbms-usage-info+xml,application/vnd.3gpp.mcptt-info+xml")
	sip.expect(announcement, "sdp.media sdp.connection_info.address sdp.mime.type",
		"audio 9 RTP/AVP 97,application 5000 udp MCPTT,application 9 udp MCPTT 0.0.0.0,239.1.1.1,0.0.0.0 AMR-WB")
	sip.expect(report, "sip.r-uri sip.ppi.addr", "sip:mbms@mc.example.net sip:engine1@ims.example.net")
	sip.expect("sip.Status-Code", "sip.Status-Code", "200")

	const mapGroupToBearer = "udp.dstport == 5000 && rtcp.app.subtype == 0"
	radio := captureOf(t, radioTap)
	radio.options = []string{"-d", "udp.port==5000,rtcp"}
	radio.expect(mapGroupToBearer, "ip.src ip.dst rtcp.app.name rtcp.app.subtype", "10.0.241.16 232.0.1.0 MCMC 0")
	// Application Paging and Bearer Announcement (TS 24.380 8.4.6 and 8.4.7), of which tshark knows the header.
	const header = "rtcp.app.name rtcp.length_check rtcp.app.data"
	radio.expect("rtcp.app.subtype == 2", header, fmt.Sprintf("MCMC 1 0217%x000000", "sip:fire@mc.example.net"))
	radio.expect("rtcp.app.subtype == 3", header, "MCMC 1 010600010000f11003010100")
	// tshark 4.0 knows the packet only by the name that it had in 3GPP's first releases.
	radio.pcap = bytes.ReplaceAll(radio.pcap, []byte("MCMC"), []byte("MCCP"))
	radio.expect(mapGroupToBearer,
		`rtcp.app_data.mccp.tmgi rtcp.app_data.mccp.audio_m_line_no rtcp.app_data.mccp.floor_m_line_no
		rtcp.app_data.mccp.media_port_no rtcp.app_data.mccp.ipv4`,
		"00010000f110 1 0 5004 239.1.1.1")
}
