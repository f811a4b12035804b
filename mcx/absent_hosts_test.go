package mcx

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

func TestMain(m *testing.M) { os.Exit(netlab.Isolate(m.Run)) }

// serverOnLink is a file that lacks only the users.
const serverOnLink = `
role: server
identity: sip:mbms@mc.example
plmn: 001-01
sip: {listen: ["udp://198.51.100.1", "tcp://198.51.100.1"], proxy: "udp://198.51.100.2", trusted: [198.51.100.2]}
mb2: {origin_host: as.example, origin_realm: example, connect: ["tcp://198.51.100.2:3868"]}
media: {address: 198.51.100.1, from: [198.51.100.1]}
groups:
  - {name: fire, id: "sip:fire@mc.example", listen: "198.51.100.1:7000", unicast_port: 7100}
users:`

// runOnLink plays a role whose SIP port is UDP 5060 on the link, and returns when it answers there.
func runOnLink(t *testing.T, link *mcxtest.Link, file string) {
	loaded := check.Must(LoadConfig(save(t, t.TempDir(), "msfmcx.yaml", file)))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- Run(ctx, loaded, check.Log(t)) }()
	t.Cleanup(func() {
		stop()
		select {
		case err := <-ended:
			check.OK(t, err)
		case <-time.After(check.Timeout):
			t.Error("the role does not stop")
		}
	})

	const options = "OPTIONS sip:a@b SIP/2.0\r\nVia: SIP/2.0/UDP b;rport;branch=z9hG4bK1\r\nCSeq: 1 OPTIONS\r\n\r\n"
	conn := check.Close(t, check.Must(link.Peer.Dial(ctx, "udp", link.Near.String()+":5060")))
	check.Eventually(t, "the role answers", func() bool {
		check.OK(t, conn.SetDeadline(time.Now().Add(time.Second)))
		_, err := conn.Write([]byte(options))
		if err == nil {
			_, err = conn.Read(make([]byte, 1500))
		}
		return err == nil
	})
}

// expectHeard sends 400 packets to each of the ports, and expects each at port 7100 of the link's peer
// before it sends the next.
func expectHeard(t *testing.T, link *mcxtest.Link, ports ...uint16) {
	receiver := check.Close(t, check.Must(link.Peer.ListenUDP(netip.AddrPortFrom(link.Far, 7100))))
	check.OK(t, receiver.SetDeadline(time.Now().Add(check.Timeout)))
	talker := check.Close(t, check.Must(net.ListenUDP("udp4", nil)))
	buffer := make([]byte, 1500)
	for i := range 400 {
		for _, port := range ports {
			check.Must(talker.WriteToUDPAddrPort(media.Voice(i), netip.AddrPortFrom(link.Near, port)))
		}
		n, err := receiver.Read(buffer)
		if err != nil {
			t.Fatalf("only %d of 400 packets were heard: %v", i, err)
		}
		check.Equal(t, "what is heard", buffer[:n], media.Voice(i))
	}
}

func TestHandsetsThatAreOffDelayNoVoice(t *testing.T) {
	link := mcxtest.NewLink(t)
	var users strings.Builder
	absent := link.FirstAbsent
	for i := range 4 {
		fmt.Fprintf(&users, "\n  - {id: 'sip:off%d@mc.example', media: %s, groups: [fire]}", i, absent)
		absent = absent.Next()
	}
	runOnLink(t, link, serverOnLink+users.String()+`
  - {id: "sip:on@mc.example", media: 198.51.100.2, groups: [fire]}`)

	expectHeard(t, link, 7000)
}

func TestAPlayerThatIsOffDelaysNoOther(t *testing.T) {
	link := mcxtest.NewLink(t)
	runOnLink(t, link, `
role: client
user: {id: "sip:on@mc.example"}
plmn: 001-01
sip: {listen: ["udp://198.51.100.1"], proxy: "udp://198.51.100.2", trusted: [198.51.100.2]}
media: {from: [198.51.100.1]}
radio: {interface: near}
groups:
  - {name: police, id: "sip:police@mc.example", listen: "198.51.100.1:7002", play: "198.51.100.100:7100"}
  - {name: fire, id: "sip:fire@mc.example", listen: "198.51.100.1:7000", play: "198.51.100.2:7100"}`)

	expectHeard(t, link, 7002, 7000)
}
