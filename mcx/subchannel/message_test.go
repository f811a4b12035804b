package subchannel_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// These are octets in hex, by TS 24.380 8.4.3.4, 8.4.3.6 and 8.4.6.
const (
	secondTMGI = " 0106 00000200f110 "
	monitoring = " 0301 0100 "
	pagingLTE  = "82cc0008 0a0b0c0d 4d434d43" + group
)

// messages are those of TS 24.380 8.4.6, 8.4.7, 8.6.6 and 8.6.7.
func messages() map[string]subchannel.Message {
	const ssrc = 0x0A0B0C0D
	return map[string]subchannel.Message{
		pagingLTE:                            &subchannel.Paging{SSRC: ssrc, Group: "sip:fire@mc.example"},
		"82cc0008 0a0b0c0d 4d435343" + group: &subchannel.Paging{SSRC: ssrc, Group: "sip:fire@mc.example", MBS: true},
		"83cc0007 0a0b0c0d 4d434d43" + tmgi + secondTMGI + monitoring: &subchannel.Announcement{
			SSRC:         ssrc,
			TMGI:         mcxtest.TMGI(1),
			Alternatives: []tmgimap.TMGI{mcxtest.TMGI(2)},
			Monitoring:   new(true),
		},
		"83cc0007 0a0b0c0d 4d435343" + secondTMGI + tmgi + "0301 0000": &subchannel.Announcement{
			Session:    mcxtest.TMGI(2),
			SSRC:       ssrc,
			TMGI:       mcxtest.TMGI(1),
			Monitoring: new(false),
		},
	}
}

func TestPagingAndAnnouncementsBesideTheirOctets(t *testing.T) {
	for text, m := range messages() {
		check.Equal(t, text, check.Must(m.Marshal()), octets(text))
		read := check.Must(subchannel.ParseMessages(octets(text), tmgimap.PLMN{}))
		check.Equal(t, text, read, []subchannel.Message{m})
	}
}

func TestMessagesAsOthersWriteThem(t *testing.T) {
	one := mcxtest.TMGI(1)
	const (
		// Tables 8.4.7-1 and 8.6.7-1 have no SSRC.
		asDrawn     = "83cc0004 4d434d43" + tmgi + monitoring
		sessionOnly = "83cc0003 4d435343" + tmgi
		// By 8.1.4, a bad alternative and a reserved monitoring state are ignored.
		badOptions = "83cc0006 00000000 4d434d43" + tmgi + "0102 ffff 0301 0700"
		// By 8.1.3, the length of field 192 has two octets.
		longField      = "82cc000a 0a0b0c0d 4d434d43 c00005 02ff02ff02" + group
		unknownSubtype = "84cc0003 0a0b0c0d 4d434d43 02ff0000"
	)
	datagrams := map[string]subchannel.Message{
		asDrawn:                    &subchannel.Announcement{TMGI: one, Monitoring: new(true)},
		sessionOnly:                &subchannel.Announcement{Session: one, TMGI: one},
		badOptions:                 &subchannel.Announcement{TMGI: one},
		longField:                  messages()[pagingLTE],
		unknownSubtype + pagingLTE: messages()[pagingLTE],
	}
	for text, want := range datagrams {
		read := check.Must(subchannel.ParseMessages(octets(text), mcxtest.Home()))
		check.Equal(t, text, read, []subchannel.Message{want})
	}
}

func TestABadMessageIsNamedAndCostsNoOther(t *testing.T) {
	unreadable := map[string]string{
		"1 to 255 octets":    "82cc0002 0a0b0c0d 4d434d43",
		"no TMGI":            "83cc0003 0a0b0c0d 4d434d43" + monitoring,
		"field is cut short": "83cc0003 0a0b0c0d 4d434d43 c0ffff00",
	}
	for want, text := range unreadable {
		read, err := subchannel.ParseMessages(octets(text+pagingLTE), mcxtest.Home())
		check.Contains(t, fmt.Sprint(err), want)
		check.Equal(t, want, read, []subchannel.Message{messages()[pagingLTE]})
	}

	many := slices.Repeat([]tmgimap.TMGI{mcxtest.TMGI(2)}, 129)
	unwritable := map[string]subchannel.Message{
		"1 to 255 octets": &subchannel.Paging{Group: strings.Repeat("g", 256)},
		"a TMGI is empty": &subchannel.Announcement{},
		"more than 128":   &subchannel.Announcement{TMGI: mcxtest.TMGI(1), Alternatives: many},
	}
	for want, m := range unwritable {
		_, err := m.Marshal()
		check.Contains(t, fmt.Sprint(err), want)
	}
}

func FuzzParseMessages(f *testing.F) {
	for text := range messages() {
		f.Add(octets(text + plainMap))
	}
	f.Add(octets("83cc0004 4d434d43" + tmgi + monitoring))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		read, _ := subchannel.ParseMessages(datagram, mcxtest.Home()) // What comes beside an error must be good too.
		for _, m := range read {
			written := check.Must(m.Marshal())
			again := check.Must(subchannel.ParseMessages(written, tmgimap.PLMN{}))
			check.Equal(t, "read again", again, []subchannel.Message{m})
		}
	})
}
