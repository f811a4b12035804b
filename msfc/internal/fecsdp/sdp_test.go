package fecsdp

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
)

const mbmsSDP = `v=0
o=- 7 7 IN IP4 192.0.2.10
s=Talk group
c=IN IP4 239.1.1.1/16
t=0 0
a=FEC-declaration:1 encoding-id=2
a=FEC-declaration:0 encoding-id=1
a=FEC-OTI-extension:0 ABQBAA==
a=mbms-repair: 0 min-buffer-time=300
m=audio 5004 UDP/MBMS-FEC/RTP/AVP 97
a=FEC:0
m=application 5008 UDP/MBMS-REPAIR *
c=IN IP4 239.1.1.2
a=FEC:0
a=mbms-flowid: 1=239.1.1.1/5004, 2=239.1.1.1/5005
`

const ietfSDP = `v=0
c=IN IP4 239.1.1.1
a=group:FEC-FR S1 S2 R1
m=audio 5004 RTP/AVP 97
a=fec-source-flow: id=1; tag-len=4
a=mid:S1
m=application 5005 FEC/UDP MCPTT
a=fec-source-flow: id=2
a=mid:S2
m=video 5006 RTP/AVP 98
a=fec-source-flow: id=3
a=mid:S3
m=application 5008 UDP/FEC
c=IN IP4 239.1.1.2/127
a=fec-repair-flow: encoding-id=1; fssi=Kmax:256,T:20,P:A
a=repair-window:300ms
a=mid:R1
`

func TestBothDialectsSayTheSame(t *testing.T) {
	addrPort := netip.MustParseAddrPort
	want := &processing.FEC{Streams: []processing.Stream{{
		Repair:     addrPort("239.1.1.2:5008"),
		SymbolSize: 20,
		MaxSymbols: 256,
		Window:     300 * time.Millisecond,
		Flows: []processing.Flow{
			{ID: 1, To: addrPort("239.1.1.1:5004")},
			{ID: 2, To: addrPort("239.1.1.1:5005")},
		},
	}}}
	variants := []string{
		mbmsSDP,
		ietfSDP,
		"\ufeff" + strings.ReplaceAll(mbmsSDP, "\n", " \r\n\r\n") + "\x00",
		strings.Replace(mbmsSDP, "a=FEC-OTI-extension", "a=fec-oti-extension", 1),
		strings.Replace(ietfSDP, "300ms", "300000us", 1),
		ietfSDP + "m=application 0 UDP/FEC\na=fec-repair-flow: encoding-id=9\n",
	}

	for _, sdp := range variants {
		check.Equal(t, sdp, check.Must(Parse([]byte(sdp), Options{})), want)
	}

	blockFirst := []byte(strings.Replace(mbmsSDP, "ABQBAA", "AQAAFA", 1))
	check.Equal(t, "with the block first", check.Must(Parse(blockFirst, Options{BlockFirst: true})), want)
}

func TestTwoRepairFlowsOverIPv6(t *testing.T) {
	edits := strings.NewReplacer("IP4 239.1.1.", "IP6 ff3e::", "a=group:", "a=group:FEC-FR S3 R2\na=group:")
	sdp := edits.Replace(ietfSDP) +
		"m=application 5010 UDP/FEC\na=fec-repair-flow:encoding-id=1;fssi=T:1400,Kmax:32\na=mid:R2\n"
	addrPort := netip.MustParseAddrPort

	fec := check.Must(Parse([]byte(sdp), Options{}))

	check.Equal(t, "the second", fec.Streams[1], processing.Stream{
		Repair:     addrPort("[ff3e::1]:5010"),
		SymbolSize: 1400,
		MaxSymbols: 32,
		Window:     defaultWindow,
		Flows:      []processing.Flow{{ID: 3, To: addrPort("[ff3e::1]:5006")}},
	})
}

func TestEachMistakeHasItsKind(t *testing.T) {
	type change struct{ sdp, old, new string }
	mistakes := map[error][]change{
		processing.ErrMalformed: {
			{mbmsSDP, mbmsSDP, ""},
			{mbmsSDP, "t=0 0", "hello"},
			{mbmsSDP, "ABQBAA==", "ABQ"},
			{mbmsSDP, "ABQBAA==", "!!!!!!"},
			{mbmsSDP, "a=FEC:0\na=mbms", "a=FEC:7\na=mbms"},
			{mbmsSDP, "a=mbms-flowid", "a=other"},
			{mbmsSDP, "2=239", "1=239"},
			{mbmsSDP, "/5005", "/5004"},
			{mbmsSDP, "/5005", ""},
			{mbmsSDP, "239.1.1.1/5005", "ff3e::1/5005"},
			{mbmsSDP, "239.1.1.1/5005", "239.1.1.2/5008"},
			{mbmsSDP, "IP4 239.1.1.2", "IP4 group.example"},
			{mbmsSDP, "5008", "x"},
			{mbmsSDP, "=300", "=soon"},
			{ietfSDP, "c=IN IP4 239.1.1.1\n", ""},
			{ietfSDP, "T:20,", ""},
			{ietfSDP, "encoding-id=1; ", ""},
			{ietfSDP, "S1 S2 R1", "R1"},
			{ietfSDP, "id=2", "id=-2"},
		},
		processing.ErrUnsupported: {
			{mbmsSDP, "a=FEC:0\na=mbms", "a=FEC:1\na=mbms"},
			{ietfSDP, "encoding-id=1", "encoding-id=6"},
			{ietfSDP, "P:A", "P:B"},
			{ietfSDP, "tag-len=4", "tag-len=2"},
		},
		processing.ErrLimit: {
			{ietfSDP, "T:20", "T:1401"},
			{ietfSDP, "T:20", "T:0"},
			{ietfSDP, "T:20", "T:65556"},
			{ietfSDP, "Kmax:256", "Kmax:3"},
			{ietfSDP, "Kmax:256", "Kmax:8192"},
			{ietfSDP, "300ms", "9ms"},
			{mbmsSDP, "=300", "=10001"},
			{ietfSDP, "id=2", "id=256"},
			{mbmsSDP, "Talk group", strings.Repeat("x", maxLength)},
		},
	}

	for kind, changes := range mistakes {
		for _, c := range changes {
			sdp := strings.Replace(c.sdp, c.old, c.new, 1)
			_, err := Parse([]byte(sdp), Options{})
			check.Is(t, c.old+" made "+c.new, err, kind)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(mbmsSDP)
	f.Add(ietfSDP)
	f.Fuzz(func(t *testing.T, sdp string) {
		fec, err := Parse([]byte(sdp), Options{})
		if err == nil {
			check.OK(t, fec.Validate())
			check.Equal(t, "a higher rate", fec.Rate(64000) > 64000, true)
		} else if strings.ContainsAny(err.Error(), "\r\n") {
			t.Fatalf("the error has a line break: %q", err)
		}
	})
}
