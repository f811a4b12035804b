package e2e

import (
	"fmt"
	"os/exec"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

// Display filters.
const (
	lastsAboutAnHour = "gtp.mbms_ses_dur_s > 3500 && gtp.mbms_ses_dur_s <= 3600"

	pfcpEstablishmentRequest  = "pfcp.msg_type == 50"
	pfcpEstablishmentResponse = "pfcp.msg_type == 51"
	pfcpModificationRequest   = "pfcp.msg_type == 52"
)

func TestTsharkReadsMB2AndPFCP(t *testing.T) {
	r := newNamespaceRig(t)
	need.Program(t, "tshark")
	r.setList("targets", tunnelToSiteA, "{name: b, type: multicast, interface: n6, sais: [1]}")
	mb2Tap := startTap(t, r.Gateway, "mb2")
	pfcpTap := startTap(t, r.Gateway, "lo")
	as := r.startAndConnect()

	request := lab.VoiceBearer(1, 0x1234)
	request.TMGI = as.allocateTMGI()
	bearer := as.activateWith(request)
	as.modify(bearer, mb2.BearerRequest{SAIs: []uint16{2}})
	as.deactivate(bearer)
	check.OK(t, as.Deallocate(t.Context(), bearer.TMGI))
	check.OK(t, as.Close())

	expectBearersLifeOnMB2(captureOf(t, mb2Tap))
	expectBearersLifeOnPFCP(captureOf(t, pfcpTap))
}

func expectBearersLifeOnMB2(c capture) {
	const notGCSAction = "diameter.cmd.code != 8388662"
	c.expectNone(badDiameter)
	c.expect(notGCSAction, "diameter.cmd.code diameter.flags diameter.Result-Code diameter.Auth-Application-Id",
		"257 0x80 16777335,16777335", "257 0x00 2001 16777335,16777335", // Capabilities exchange
		"282 0x80", "282 0x00 2001") // Disconnection
	c.expect("diameter.MBMS-StartStop-Indication == 0",
		`diameter.flags diameter.applicationId diameter.TMGI gtp.mbms_sa_code diameter.QoS-Class-Identifier
		diameter.Guaranteed-Bitrate-DL diameter.Priority-Level diameter.Pre-emption-Capability
		diameter.Pre-emption-Vulnerability`,
		"0xc0 16777335 00010000f110 1,4660 65 64000 5 0 1")
	c.expect("diameter.TMGI-Allocation-Response",
		`diameter.Result-Code diameter.3gpp.mbms_service_id e212.mcc e212.mnc gtp.mbms_ses_dur_days
		diameter.TMGI-Allocation-Result`,
		"2001 0x000100 1 1 0 1")
	c.expect("diameter.MBMS-Bearer-Response",
		`diameter.flags diameter.TMGI diameter.MBMS-Flow-Identifier diameter.MBMS-Bearer-Result
		diameter.BMSC-Address.IPv4 diameter.BMSC-Port`,
		"0x40 00010000f110 0001 1 192.0.2.1 20000",
		"0x40 00010000f110 0001 1")
	c.expect("diameter.BMSC-Port && "+lastsAboutAnHour, "diameter.Feature-List-ID diameter.Feature-List", "1 63")
	c.expect("diameter.TMGI-Deallocation-Response", "diameter.TMGI diameter.TMGI-Deallocation-Result", "00010000f110 1")
}

func expectBearersLifeOnPFCP(c capture) {
	const notHeartbeatOrPoll = "pfcp.msg_type > 2 && !(pfcp.msg_type in {7, 8})"
	c.expectNone(badPFCP)
	c.expectNone("pfcp.msg_type == 8 && pfcp.cause != 1")
	c.expect("pfcp.msg_type in {6, 51, 53, 55}", "pfcp.msg_type pfcp.enterprise_id",
		"6 32473,32473", "51 32473", "53 32473", "55 32473")
	c.expect(notHeartbeatOrPoll, "pfcp.msg_type pfcp.cause",
		"5", "6 1", // Association setup
		"14", "15 1", // Session set deletion
		"50", "51 1", // Session establishment
		"52", "53 1", // Session modification
		"54", "55 1") // Session deletion
	c.expect(pfcpEstablishmentRequest,
		`pfcp.mbs_session_identifier.tmgi pfcp.local_ingress_tunnel.flags.ch pfcp.flow_desc
		pfcp.apply_action.mbsu pfcp.apply_action.fssm pfcp.outer_hdr_creation.ipv4 pfcp.outer_hdr_creation.port
		pfcp.network_instance pfcp.ip_multicast_address.start_ipv4 pfcp.source_ip_address.ipv4`,
		"00010000f110 1 permit out 17 from 192.0.2.10/32 to any 1 1 198.51.100.2 6000 n6 232.0.1.0 10.0.241.16")
	c.expect(pfcpEstablishmentResponse, "pfcp.local_ingress_tunnel.ipv4 pfcp.local_ingress_tunnel.udp",
		"192.0.2.1 0x00004e20")
	c.expect(pfcpModificationRequest, "pfcp.apply_action.mbsu pfcp.apply_action.fssm pfcp.outer_hdr_creation.port",
		"1 0 6000")
}

func TestTsharkFollowsQoSFromMB2ToTheLinks(t *testing.T) {
	forEachEngine(t, func(t *testing.T, r *rig, engine string) {
		need.Program(t, "tshark")
		r.set("pfcp.marking", "[{qcis: 70, dscp: AF43}, {qcis: 9, dscp: off}]")
		r.MSFU.Set("multicast.ttl", "12")
		pfcpTap := startTap(t, r.Gateway, "lo")
		tunnelTap := startTap(t, r.SiteA, lab.SiteLink)
		multicastTap := startTap(t, r.SiteB, lab.SiteLink)
		as := r.startAndConnect()

		classes := []mb2.QoS{
			{QCI: 65, Priority: 5, GuaranteedBitrate: 23850, MaxBitrate: 23850},
			{QCI: 70, Priority: 5, MaxBitrate: 2_000_000},
			{QCI: 9, Priority: 5},
		}
		for i, qos := range classes {
			bearer := as.activateWith(mb2.BearerRequest{SAIs: []uint16{1}, QoS: &qos})
			siteB := r.listenAtSiteB(bearer.TMGI)
			check.OK(t, r.Talk(t.Context(), bearer.Address, i, 1, 0))
			expectReceived(t, "at site B", siteB, 1)
		}
		const legs = 2
		r.awaitMetric(r.MSFU, fmt.Sprintf("msfu_sent_bytes_total{path=%q}", engine), len(classes)*legs*voicePacketBytes)

		control := captureOf(t, pfcpTap)
		control.expectNone(badPFCP)
		control.expect(pfcpEstablishmentRequest,
			"pfcp.seid pfcp.traffic_class pfcp.traffic_mask pfcp.qer_id pfcp.gate_status.dlgate pfcp.dl_mbr",
			"0x0000000000000000,0x00010000f1100001 0xb8,0xb8 0xfc,0xfc 1,1 0 24",
			"0x0000000000000000,0x00010100f1100001 0x98,0x98 0xfc,0xfc 1,1 0 2000",
			"0x0000000000000000,0x00010200f1100001")
		const dscpAndTTL = "ip.dsfield.dscp ip.ttl"
		captureOf(t, tunnelTap).expect("udp.dstport == 6000 && !icmp", dscpAndTTL, "46 64", "38 64", "0 64")
		captureOf(t, multicastTap).expect("udp.dstport == 5004", dscpAndTTL, "46 12", "38 12", "0 12")
	})
}

// installDictionary installs our dictionary as the manual says, into a copy of tshark's data, and returns that folder.
func installDictionary(t *testing.T) string {
	const script = `cp -rL /usr/share/wireshark/diameter "$0"
		cp "$1" "$0/diameter/Custom.xml"
		chmod -R a+rX "$0"`
	dataDir := publicTempDir(t)
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script, dataDir, deployPath("wireshark/Custom.xml"))
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return dataDir
}

func TestOurWiresharkDictionary(t *testing.T) {
	r := newNamespaceRig(t)
	need.Program(t, "tshark")
	r.set("tmgi.lifetime", "2s")
	tap := startTap(t, r.Gateway, "mb2")
	as := r.startAndConnect()

	request := lab.VoiceBearer(1)
	request.FEC = []byte("v=0")
	request.ROHCMaxCID = new(uint32(15))
	request.ROHC = []mb2.ROHCRequest{
		{Flows: []string{"permit out 17 from any to any"}, Profile: 1, FullHeaderPeriod: 0.5},
	}
	bearer := as.activateWith(request)
	check.Equal(t, "expired", as.nextNotification().Expired, []tmgimap.TMGI{bearer.TMGI})

	c := captureOf(t, tap)
	withUnknownAVPs := c.fields("diameter.avp.code.unknown", "frame.number")
	check.Equal(t, "messages with unknown AVPs, without the dictionary", len(withUnknownAVPs), 3)

	c.env = []string{"WIRESHARK_DATA_DIR=" + installDictionary(t)}
	c.expectNone("diameter.avp.code.unknown || _ws.malformed")
	c.expect("diameter.ROHC-Request",
		"diameter.FEC-Request diameter.ROHC-Profile diameter.ROHC-Full-Header-Periodicity diameter.ROHC-Max-CID",
		"763d30 1 0.5 15")
	c.expect("diameter.Userplane-Protocol-Result",
		"diameter.MBMS-Bearer-Result diameter.ROHC-Result diameter.FEC-Result",
		"1 1 32")
	c.expect("diameter.TMGI-Expiry",
		`diameter.cmd.code diameter.Destination-Host
		diameter.MBMS-Bearer-Event diameter.MBMS-Bearer-Event-Diagnostic-Info`,
		"8388663 as1.example.net 1 0")
}
