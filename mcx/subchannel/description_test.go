package subchannel_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/test/check"
)

const plain = `v=0
o=- 7 1 IN IP4 192.0.2.1
s=-
t=0 0
m=audio 9 RTP/AVP 99
c=IN IP4 0.0.0.0
a=rtpmap:99 AMR-WB/16000/1
a=fmtp:99 octet-align=1; max-red=0
a=rtcp-mux
a=rtcp:9
m=audio 9 RTP/AVP 0
c=IN IP4 0.0.0.0
m=application 5001 udp MCPTT
c=IN IP4 232.0.0.1/64
a=key-mgmt:mikey AQIDBA==
m=application 9 udp MCPTT
c=IN IP4 0.0.0.0
`

const protected = `v=0
o=- 0 1 IN IP6 2001:db8::1
s=-
t=0 0
a=FEC-declaration:0 encoding-id=1
a=FEC-OTI-extension:0 ABABAA==
a=mbms-repair:0 min-buffer-time=200
m=audio 9 UDP/MBMS-FEC/RTP/AVP 97
c=IN IP6 unknown.invalid
a=FEC:0
m=application 5002 UDP/MBMS-REPAIR *
c=IN IP6 ff3e::1
a=FEC:0
a=mbms-flowid:1=ff3e::1/5004,2=ff3e::1/5006
`

func descriptions() map[string]subchannel.Description {
	at := netip.MustParseAddrPort
	return map[string]subchannel.Description{
		plain: {ID: 7, Origin: netip.MustParseAddr("192.0.2.1"), Lines: []subchannel.Line{
			{
				Kind:        subchannel.Audio,
				PayloadType: 99,
				Codec:       "AMR-WB/16000/1",
				Parameters:  "octet-align=1; max-red=0",
				Multiplexed: true,
			},
			{Kind: subchannel.Audio},
			{Kind: subchannel.Application, Address: at("232.0.0.1:5001"), MIKEY: []byte{1, 2, 3, 4}},
			{Kind: subchannel.Application},
		}},
		protected: {
			Origin: netip.MustParseAddr("2001:db8::1"),
			Lines:  []subchannel.Line{{Kind: subchannel.Audio, PayloadType: 97}},
			FEC: &subchannel.FEC{
				SymbolSize: 16,
				MaxSymbols: 256,
				Window:     200 * time.Millisecond,
				Repair:     at("[ff3e::1]:5002"),
				Flows: []subchannel.Flow{
					{ID: 1, Address: at("[ff3e::1]:5004")},
					{ID: 2, Address: at("[ff3e::1]:5006")},
				},
			},
		},
	}
}

func TestDescriptionBesideItsText(t *testing.T) {
	otherNames := strings.NewReplacer("rtcp-mux", "rtp-mux", "key-mgmt", "keymgmt", "a=FEC", "a=fec", "ff3e", "FF3E")
	addressOfSession := strings.NewReplacer("c=IN IP4 232.0.0.1/64\n", "", "s=-\n", "s=-\nc=IN IP4 232.0.0.1\n")
	for text, d := range descriptions() {
		written := string(check.Must(d.Marshal()))
		check.Equal(t, "written", written, strings.ReplaceAll(text, "\n", "\r\n"))

		spellings := []string{
			written,
			text,
			"\uFEFF" + strings.TrimSpace(text),
			strings.ReplaceAll(text, "\n", " \nb=AS:64\na=unknown\n\n"),
			otherNames.Replace(text),
			addressOfSession.Replace(text),
		}
		for _, spelling := range spellings {
			read := check.Must(subchannel.ParseDescription([]byte(spelling)))
			check.Equal(t, spelling, *read, d)
		}
	}
}

func TestTheGeneralPurposeSubchannelIsFound(t *testing.T) {
	d := check.Must(subchannel.ParseDescription([]byte(plain)))
	for _, number := range []uint8{3, 1} {
		check.Equal(t, "the only one", check.Must(d.GPMS(number)), d.Lines[2])
	}
	// Lines of other kinds count, and so does a repair line that is not the last.
	const video = "m=video 9 RTP/AVP 96\n"
	const application = "m=application 6000 udp MCPTT\nc=IN IP6 ff3e::2\n"
	d = check.Must(subchannel.ParseDescription([]byte(protected + video + application + application)))
	check.Equal(t, "the fourth", check.Must(d.GPMS(4)).Address.Port(), 6000)
	_, err := d.GPMS(2)
	check.Contains(t, fmt.Sprint(err), "line 2 is no application line")
}

func TestBadDescriptionsAreNamed(t *testing.T) {
	unreadable := map[string]string{
		"v=0 first":          "hello",
		"at most 16384":      plain + strings.Repeat("\n", 16<<10),
		"limit of 64":        "v=0\n" + strings.Repeat("m=audio 9 RTP/AVP 0\n", 65),
		"incomplete":         "v=0\nm=audio",
		"is no port":         strings.Replace(plain, "5001", "65536", 1),
		"key-mgmt":           strings.Replace(plain, "AQID", "!", 1),
		"only encoding-id=1": strings.Replace(protected, "encoding-id=1", "encoding-id=6", 1),
		"4 octets":           strings.Replace(protected, "ABABAA==", "ABA=", 1),
		"ID=ADDRESS/PORT":    strings.Replace(protected, "/5006", "", 1),
		"a symbol size":      strings.Replace(protected, "ABABAA==", "AAAAAA==", 1),
	}
	for want, text := range unreadable {
		_, err := subchannel.ParseDescription([]byte(text))
		check.Contains(t, fmt.Sprint(err), want)
	}

	unwritable := map[string]subchannel.Line{
		"printable ASCII":   {Kind: subchannel.Audio, Codec: "x\r\nm=video"},
		"multicast address": {Kind: subchannel.Application, Address: netip.MustParseAddrPort("192.0.2.1:5000")},
		"neither":           {},
	}
	for want, line := range unwritable {
		d := subchannel.Description{Origin: netip.IPv6Loopback(), Lines: []subchannel.Line{line}}
		_, err := d.Marshal()
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzParseDescription(f *testing.F) {
	f.Add([]byte(plain))
	f.Add([]byte(protected))
	f.Fuzz(func(t *testing.T, text []byte) {
		d, err := subchannel.ParseDescription(text)
		if err != nil {
			return
		}
		if written, err := d.Marshal(); err == nil {
			again := check.Must(subchannel.ParseDescription(written))
			check.Equal(t, "written again", string(check.Must(again.Marshal())), string(written))
		}
	})
}
