package subchannel_test

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// These are octets in hex. The first two are fields, and the others whole packets.
const (
	group    = " 0213 7369703a66697265406d632e6578616d706c65 000000 "
	tmgi     = " 0106 00000100f110 "
	plainMap = "80cc000d 0a0b0c0d 4d434d43" + group + tmgi + "000a 1000 00001388 e8000001"
	unmap    = "81cc0008 0a0b0c0d 4d434d43" + group
)

func octets(text string) []byte {
	return check.Must(hex.DecodeString(strings.ReplaceAll(text, " ", "")))
}

func controls() map[string]subchannel.Control {
	base := subchannel.Control{
		SSRC:      0x0A0B0C0D,
		Group:     "sip:fire@mc.example",
		TMGI:      mcxtest.TMGI(1),
		Media:     netip.MustParseAddrPort("232.0.0.1:5000"),
		AudioLine: 1,
	}
	floor := base
	floor.FloorLine = 3
	floor.FloorPort = 5002
	mbsMap := floor
	mbsMap.MBS = true
	mbsMap.FloorSSRC = 0x11223344
	mbsMap.Media = netip.MustParseAddrPort("[ff3e::8000:1]:65535")
	mbsUnmap := base
	mbsUnmap.MBS = true
	mbsUnmap.Unmap = true

	const (
		floorOctets  = "80cc000e 0a0b0c0d 4d434d43" + group + tmgi + "000e 1300 0000138a 00001388 e8000001"
		mbsMapOctets = "80cc0012 0a0b0c0d 4d435343" + group + tmgi +
			"001e 1310 0000138a 11223344 0000ffff ff3e0000000000000000000080000001"
		mbsUnmapOctets = "81cc000e 0a0b0c0d 4d435343" + group + tmgi + "000e 1000 00000000 00001388 e8000001"
	)
	return map[string]subchannel.Control{
		plainMap:       base,
		unmap:          {Unmap: true, SSRC: base.SSRC, Group: base.Group},
		floorOctets:    floor,
		mbsMapOctets:   mbsMap,
		mbsUnmapOctets: mbsUnmap,
	}
}

func TestControlBesideItsOctets(t *testing.T) {
	for text, c := range controls() {
		check.Equal(t, text, check.Must(c.Marshal()), octets(text))
		read := check.Must(subchannel.ParseControl(octets(text), tmgimap.PLMN{}))
		check.Equal(t, text, read, []subchannel.Control{c})
	}
}

func TestControlAsOthersWriteIt(t *testing.T) {
	mapped := controls()[plainMap]
	unmapped := controls()[unmap]
	oldNameAndField := strings.NewReplacer("4d434d43", "4d434350", " 0213", " 0313").Replace(plainMap)
	const (
		// This has another order of fields, a short TMGI and an unknown field.
		reordered      = "80cc000e 0a0b0c0d 4d434d43 000a 1000 00001388 e8000001 0103 000001 000000 7f01 ff00" + group
		padded         = "a1cc0009 0a0b0c0d 4d434d43" + group + "00000004"
		receiverReport = "80c90001 0a0b0c0d"
		floorControl   = "80cc0002 0a0b0c0d 4d435054"
		paging         = "82cc0008 0a0b0c0d 4d434d43" + group
		compound       = receiverReport + plainMap + floorControl + paging + unmap
	)

	datagrams := map[string][]subchannel.Control{
		oldNameAndField: {mapped},
		reordered:       {mapped},
		padded:          {unmapped},
		compound:        {mapped, unmapped},
	}
	for text, want := range datagrams {
		read := check.Must(subchannel.ParseControl(octets(text), mcxtest.Home()))
		check.Equal(t, text, read, want)
	}
}

func TestBadControlIsNamed(t *testing.T) {
	unreadable := map[string]string{
		"not RTCP":               "8061000100000000",
		"packet is cut short":    plainMap[:len(plainMap)-2],
		"field is cut short":     "80cc0003 0a0b0c0d 4d434d43 02ff0000",
		"1 to 255 octets":        "81cc0002 0a0b0c0d 4d434d43",
		"no TMGI":                strings.Replace(unmap, "81", "80", 1),
		"multicast address":      strings.Replace(plainMap, "e8000001", "7f000001", 1),
		"wrong length or port":   strings.Replace(plainMap, "00001388", "00011388", 1),
		"no known IP version":    strings.Replace(plainMap, "000a 1000", "000a 1020", 1),
		"subchannel has a wrong": strings.Replace(plainMap, "000a 1000", "000a 1300", 1),
	}
	for want, text := range unreadable {
		_, err := subchannel.ParseControl(octets(text), mcxtest.Home())
		check.Contains(t, fmt.Sprint(err), want)
	}

	unwritable := map[string]func(*subchannel.Control){
		"1 to 255 octets": func(c *subchannel.Control) { c.Group = strings.Repeat("g", 256) },
		"above 15":        func(c *subchannel.Control) { c.AudioLine = 16 },
		"go together":     func(c *subchannel.Control) { c.FloorPort = 1 },
	}
	for want, spoil := range unwritable {
		c := controls()[plainMap]
		spoil(&c)
		_, err := c.Marshal()
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzParseControl(f *testing.F) {
	for text := range controls() {
		f.Add(octets(text))
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		read, _ := subchannel.ParseControl(datagram, mcxtest.Home()) // An error gives none.
		for _, c := range read {
			written := check.Must(c.Marshal())
			again := check.Must(subchannel.ParseControl(written, tmgimap.PLMN{}))
			check.Equal(t, "read again", again, []subchannel.Control{c})
		}
	})
}
