//go:build vm

package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

// This needs a kernel with SCTP. test/vm runs it in one.
func TestABearersLifeOverSCTP(t *testing.T) {
	r := newNamespaceRig(t)
	r.set("diameter.listen", `["sctp://$GATEWAY"]`)
	r.set("tmgi.lifetime", "15s")
	tap := startTap(t, r.Gateway, "mb2")
	r.start()

	const closedPort = 9
	as := r.newAppServer()
	check.Contains(t, fmt.Sprint(as.dialSCTP(closedPort)), "connection refused")
	check.OK(t, as.dialSCTP(lab.DiameterPort))
	bearer := as.activate(1)
	r.expectVoiceAtSiteA(bearer.Address)

	// This message needs several DATA chunks.
	manyCells := slices.Repeat([]mb2.Cell{{PLMN: bearer.TMGI.PLMN()}}, 4096)
	as.modify(bearer, mb2.BearerRequest{SAIs: []uint16{2}, Cells: manyCells})
	as.deactivate(bearer)
	check.Equal(t, "expired", as.nextNotification().Expired, []tmgimap.TMGI{bearer.TMGI})
	r.awaitMetric(r.MSFC, pendingNotifications, 0)
	check.OK(t, as.Close())
	r.awaitTMGIsAndBearers(0, 0)

	want := []uint32{commandCapabilitiesExchange, mb2.CommandAction, mb2.CommandNotification, commandDisconnectPeer}
	check.Equal(t, "commands", slices.Compact(commandsOverSCTP(t, tap)), want)
}

func (as *appServer) dialSCTP(port uint16) error {
	url := "sctp://" + as.Gateway.At(port).String()
	options := mb2.ClientOptions{Host: as1, Realm: lab.Realm, Notify: as.queueNotification}
	return as.AS.Do(func() (err error) {
		as.Client, err = mb2.Dial(as.Context(), url, options)
		return err
	})
}

// commandsOverSCTP returns the command code of each Diameter message that a tap has seen, and
// checks that each has an SCTP message of its own.
func commandsOverSCTP(t *testing.T, tap *netlab.Tap) []uint32 {
	const (
		chunkHeaderBytes = 16
		diameterPPID     = 46
		low24Bits        = 0xFFFFFF
	)
	var commands []uint32
	for _, frame := range tap.Frames() {
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		for _, layer := range packet.Layers() {
			chunk, isData := layer.(*layers.SCTPData)
			if !isData || !chunk.BeginFragment {
				continue
			}
			check.Equal(t, "the payload protocol", chunk.PayloadProtocol, diameterPPID)

			message := wire.AVPs(chunk.Contents[chunkHeaderBytes:chunk.Length])
			isWhole := int(message.Number()&low24Bits) == len(message)
			check.Equal(t, "the SCTP message ends with the Diameter message", chunk.EndFragment, isWhole)
			commands = append(commands, message[4:].Number()&low24Bits)
		}
	}
	return commands
}
