package e2e

import (
	"bytes"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

// avpProxyState may hold any octets, and so makes a message long.
const avpProxyState = 33

// runningDownload is an msfctl that writes to its standard output.
type runningDownload struct {
	*testing.T
	process *netlab.Process
	path    string
}

// startDownload runs msfctl trace or capture, and returns once msfc is recording.
func startDownload(t *testing.T, host lab.Node, msfc *lab.Daemon, args ...string) runningDownload {
	t.Helper()
	path := filepath.Join(t.TempDir(), "trace.pcapng")
	common := []string{"--server", "http://" + msfc.Admin.String(), "--duration", "10m", "--write", "-"}
	cmd := exec.CommandContext(t.Context(), filepath.Join(binDir, "msfctl"), append(args, common...)...)
	cmd.Stdout = check.Close(t, check.Must(os.Create(path)))
	cmd.Stderr = t.Output()
	process := check.Must(host.Start(cmd))
	t.Cleanup(func() { <-process.Done() })
	check.Eventually(t, "the file has begun", func() bool { return readFile(path) != "" })
	return runningDownload{T: t, process: process, path: path}
}

// stopAfter interrupts msfctl once the file has a text.
func (t runningDownload) stopAfter(text string) capture {
	t.Helper()
	poll(t, "the file has "+text, func() bool { return strings.Contains(readFile(t.path), text) })
	check.OK(t, t.process.Signal(os.Interrupt))
	check.OK(t, t.process.Wait())
	return capture{T: t.T, pcap: []byte(readFile(t.path))}
}

// summary has a line for each packet, which one run of tshark gives.
func (c capture) summary() string {
	const fields = "ip.src exported_pdu.src_port ip.dst exported_pdu.dst_port diameter.cmd.code " +
		"diameter.Origin-Host diameter.Result-Code pfcp.msg_type http2.headers.method http2.headers.path " +
		"http2.headers.status"
	return strings.Join(c.fields("diameter || pfcp || http2", fields), "\n") + "\n"
}

func hostAndPort(a netip.AddrPort) string { return fmt.Sprint(a.Addr(), " ", a.Port()) }

// useCoresWithSecrets adds the target "core", which needs tokens of the NRF, and the target "quoting", which
// quotes its secrets. The function that it returns lists the secrets that msfc has sent so far.
func (r *rig) useCoresWithSecrets() (sentSoFar func() secrets) {
	const password = "client password+1"
	quoting := &quotingServer{}
	var mu sync.Mutex
	tokens := secrets{}
	observe := func(request *http.Request, body []byte) {
		quoting.noteCallbacks(body)
		mu.Lock()
		defer mu.Unlock()
		if token, ok := strings.CutPrefix(request.Header.Get("Authorization"), "Bearer "); ok {
			tokens[token] = "a token of the NRF"
		}
	}
	core := check.Must(r.AddFiveG(standin.Options{Observe: observe, Tokens: true}))
	listener := listenTCP(r.T, core.CoreHost, 7000)
	quoting.serve(r.T, listener)
	oauth2 := fmt.Sprintf(`{url: "http://%s/token", client_id: msf, client_secret_file: %q}`,
		listener.Addr(), writeTempFile(r.T, "secret", password))
	r.setList("targets",
		"{name: core, type: nef, sais: 1}",
		fmt.Sprintf(`{name: quoting, type: mb-smf, url: "http://%s", sais: 2, oauth2: %s}`, listener.Addr(), oauth2))
	r.set("nrf", fmt.Sprintf("{url: %q}", core.NRF))
	r.set("tmgi.source", "core")

	return func() secrets {
		mu.Lock()
		defer mu.Unlock()
		check.Equal(r, "the core has been sent tokens", len(tokens) > 0, true)
		hidden := maps.Clone(tokens)
		hidden[password] = "the OAuth secret"
		hidden[accessToken] = "the token"
		hidden[base64.StdEncoding.EncodeToString([]byte("msf:client+password%2B1"))] = "the OAuth secret's header"
		for _, secret := range quoting.seenCallbackSecrets() {
			hidden[secret] = "a notification URI"
		}
		return hidden
	}
}

func TestATraceShowsAllSignallingAndNoSecret(t *testing.T) {
	const tlsPort = 4711
	r := newRig(t)
	secretsSoFar := r.useCoresWithSecrets()
	r.AddTarget(fmt.Sprintf(`{name: a, type: tunnel, address: "%s", sais: 3}`, r.SiteA.At(lab.TunnelPort)))
	lte := check.Must(r.AddLTE(", sais: 3"))
	authority := pki.NewAuthority()
	r.set("diameter.tls", authority.Write(t.TempDir(), lab.GatewayHost).YAML())
	r.set("diameter.listen", fmt.Sprintf(`["tcp://$GATEWAY", "tls://$GATEWAY:%d"]`, tlsPort))
	r.set("diameter.peers", peersWithAgents)
	as := r.startAndConnect()

	check.Contains(t, r.msfctl(1, "trace --write - --peer nobody"), `no peer, target or user plane "nobody"`)
	check.Contains(t, r.msfctl(1, "trace --write - --peer a"), "is a tunnel, which has no signalling")
	all := startDownload(t, r.Gateway, r.MSFC, "trace")
	ofAS2 := startDownload(t, r.Gateway, r.MSFC, "trace", "--peer", "AS2.example.net")
	ofCore := startDownload(t, r.Gateway, r.MSFC, "trace", "--peer", "core")
	ofLTE := startDownload(t, r.Gateway, r.MSFC, "trace", "--peer", lab.MBMSGWHost)

	as.activate(1)
	as.expectEvent(mb2.EventActivated)
	check.Equal(t, "a bearer of the quoting server is refused", as.tryActivate(2) != mb2.BearerSuccess, true)
	onLTE := as.activate(3)
	ofLTE.stopAfter(lab.MBMSGWHost).expectNone(fmt.Sprintf("!(diameter && ip.addr == %s)", lte.Site.Addr))
	voice := r.captureVoice(onLTE)
	r.expectUnknownPeer("stranger.example.net")
	agent := r.connectRawWithTLS(authority, dra, tlsPort)
	agent.Ask(wire.DWR(dra))
	const long = 100 << 10
	agent.Ask(wire.GAR(as2, wire.AVP(avpProxyState, 0, bytes.Repeat([]byte("x"), long))))
	agent.Ask(wire.GAR(as2, wire.AVP(avpProxyState, 0, bytes.Repeat([]byte("x"), 3*long))))
	as.deactivate(onLTE)
	const last = "the-last.example.net"
	agent.Ask(wire.GAR(as2, wire.Base(avpRouteRecord, wire.AVPs(last))))

	everything := all.stopAfter(last)
	everything.expectNone("_ws.malformed || _ws.expert.severity == error || !(diameter || pfcp || http2)")
	toGateway := hostAndPort(r.Gateway.At(lab.DiameterPort))
	overTLS := hostAndPort(r.Gateway.At(tlsPort))
	check.Contains(t, everything.summary(),
		toGateway+" 8388662 "+as1, toGateway+" 257 stranger.example.net", lab.GatewayHost+" 3010",
		overTLS+" 257 "+dra, overTLS+" 280 "+dra, overTLS+" 8388662 "+as2,
		hostAndPort(lte.Site.At(lab.DiameterPort))+" 258 ", " 8805 50\n", " 8805 51\n", " 8805 54\n",
		"POST /token", "POST /oauth2/token", "POST /3gpp-mbs-session/v1/mbs-sessions",
		" 9870 POST /msf-notify/v1/sessions/redacted-", " 201\n", " 204\n", " 403\n")

	check.Equal(t, "the trace has voice", bytes.Contains(everything.pcap, voice), false)
	// HPACK may compress a header, so the secrets are also sought in what tshark makes of it.
	dissected := everything.tshark("-V", "-Y", "http2")
	expectNoSecret(t, "the trace", string(everything.pcap)+dissected, secretsSoFar())
	check.Contains(t, dissected, "authorization: redacted", "will not take /msf-notify/v1/sessions/redacted-",
		"/mbsSession/mbsServiceArea/taiList/[]/tac:000001")
	check.Equal(t, "members that are left out", membersLeftOut(dissected), []string{"/access_token"})

	ofAS2.stopAfter(last).expect("diameter.flags.request == 1 || !diameter", "diameter.Origin-Host", as2)
	onlyCore := ofCore.stopAfter("BROADCAST_DELIVERY_STATUS\",")
	onlyCore.expectNone("!http2 || exported_pdu.dst_port == 7000")
	check.Contains(t, r.msfctl(0, "events --kind operator"), "trace: done")
}

// captureVoice has msfctl capture a datagram of a bearer, which thus travels over PFCP, and returns it.
func (r *rig) captureVoice(bearer mb2.BearerResponse) []byte {
	voice := []byte("what a firefighter says")
	running := startDownload(r.T, r.Gateway, r.MSFC, "capture", bearer.TMGI.String())
	check.OK(r, r.AS.Do(func() error {
		conn, err := net.DialUDP("udp", net.UDPAddrFromAddrPort(r.AS.At(0)), net.UDPAddrFromAddrPort(bearer.Address))
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write(voice)
		return err
	}))
	running.stopAfter(string(voice))
	return voice
}

func (r *rig) connectRawWithTLS(authority *pki.Authority, host string, port uint16) *wire.Peer {
	config := authority.Config(host)
	config.ServerName = lab.GatewayHost
	dialer := tls.Dialer{NetDialer: &net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(r.AS.At(0))}, Config: config}
	var conn net.Conn
	check.OK(r, r.AS.Do(func() (err error) {
		conn, err = dialer.DialContext(r.Context(), "tcp", r.Gateway.At(port).String())
		return err
	}))
	peer := wire.NewPeer(r, conn)
	peer.Expect(resultSuccess, wire.CER(host))
	return peer
}

// membersLeftOut returns the paths of the JSON members whose whole value is replaced, from the output of tshark -V.
func membersLeftOut(dissected string) []string {
	var paths []string
	for _, match := range regexp.MustCompile(`Path with value: (\S+):redacted\]`).FindAllStringSubmatch(dissected, -1) {
		paths = append(paths, match[1])
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

func TestAStandbyTracesItsOwnConnections(t *testing.T) {
	c := newClusterRig(t, withStandby)
	leader := c.start()
	standby := c.Controls[0]
	if standby == leader {
		standby = c.Controls[1]
	}
	running := startDownload(t, standby.Node, standby.Daemon, "trace", "--peer", as1)

	poll(t, "the standby redirects a request", func() bool {
		_, err := c.as.At(t.Context(), standby, refreshRequest(unknownTMGI))
		return strings.Contains(fmt.Sprint(err), fmt.Sprint(resultRedirect))
	})
	traced := running.stopAfter(leader.Host())
	traced.expect("diameter.Redirect-Host", "diameter.Origin-Host", standby.Host())
}
