//go:build vm

package e2e

import (
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

// This needs a kernel with SCTP. test/vm runs it in one.
func TestABearersLifeOverSCTP(t *testing.T) {
	r := newRig(t).needHosts().set("diameter.listen", `["sctp://$GATEWAY"]`, "tmgi.lifetime", "15s")
	tap := check.Close(t, check.Must(r.Gateway.Tap("mb2")))
	s := &server{rig: r.start(), news: make(chan mb2.Notification, 8)}
	dial := func(port uint16) (err error) {
		return r.AS.Do(func() error {
			s.Client, err = mb2.Dial(t.Context(), "sctp://"+r.Gateway.At(port).String(), mb2.ClientOptions{Host: as1, Realm: lab.Realm, Notify: func(n mb2.Notification) { s.news <- n }})
			return err
		})
	}
	check.Contains(t, dial(9).Error(), "connection refused")
	check.OK(t, dial(lab.DiameterPort))
	b := s.up(1)
	r.carries(b.Address)
	large := mb2.BearerRequest{TMGI: b.TMGI, Flow: b.Flow, SAIs: []uint16{2}, Cells: slices.Repeat([]mb2.Cell{{PLMN: b.TMGI.PLMN()}}, 4096)}
	check.Must(s.Modify(t.Context(), large))
	check.OK(t, s.Deactivate(t.Context(), b.TMGI, *b.Flow))
	check.Equal(t, "expired", s.notified().Expired, []tmgimap.TMGI{b.TMGI})
	r.awaitMetric(r.MSFC, pending, 0)
	check.OK(t, s.Close())
	r.holds(0, 0)

	var commands []uint32
	for _, frame := range tap.Frames() {
		for _, layer := range gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layers() {
			data, ok := layer.(*layers.SCTPData)
			if !ok || !data.BeginFragment {
				continue
			}
			message := wire.AVPs(data.Contents[16:data.Length])
			check.Equal(t, "the payload protocol", data.PayloadProtocol, 46)
			check.Equal(t, "one Diameter message to one of SCTP", int(message.Number()&0xFFFFFF) == len(message), data.EndFragment)
			commands = append(commands, message[4:].Number()&0xFFFFFF)
		}
	}
	check.Equal(t, "commands", slices.Compact(commands), []uint32{257, mb2.CommandAction, mb2.CommandNotification, 282})
}
