package body_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// A server announces a bearer, and a client finds what to join.
func Example() {
	tmgi, err := tmgimap.Parse("000100-001-01")
	if err != nil {
		log.Fatal(err)
	}
	announced := &usage.Bearer{TMGI: tmgi, QCI: 65, SAIs: []uint16{1}, GPMS: 2}
	sent := body.Body{
		User:  "sip:engine1@mc.example.net",
		Usage: []usage.Info{{Announcements: []usage.Announcement{{Bearer: announced}}}},
		SDP: &subchannel.Description{Origin: netip.MustParseAddr("192.0.2.10"), Lines: []subchannel.Line{
			{Kind: subchannel.Audio, PayloadType: 97, Codec: "AMR-WB/16000/1", Multiplexed: true},
			{Kind: subchannel.Application, Address: netip.MustParseAddrPort("239.1.1.1:5000")},
		}},
	}
	contentType, data, err := sent.Marshal()
	if err != nil {
		log.Fatal(err)
	}

	got, err := body.Parse(contentType, data, tmgi.PLMN())
	if err != nil {
		log.Fatal(err)
	}
	bearer := got.Usage[0].Announcements[0].Bearer
	general, err := got.SDP.GPMS(bearer.GPMS)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("join", tmgimap.Mapping{}.IPv4(bearer.TMGI), "on port", general.Address.Port())
	// Output: join (10.0.241.16, 232.0.1.0) on port 5000
}
