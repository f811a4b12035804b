package usage

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/mcx/internal/short"
	"github.com/msf-gateway/msf/mcx/internal/xmltree"
	"github.com/msf-gateway/msf/tmgimap"
)

type reader struct {
	vocabulary
	home tmgimap.PLMN
}

// Parse reads a body of [TypeMBMS], in any dialect, or of [TypeMBS]. A TMGI that has no
// PLMN gets home, and is an error if that is the zero PLMN.
func Parse(mediaType string, data []byte, home tmgimap.PLMN) (*Info, error) {
	info := &Info{}
	if strings.EqualFold(mediaType, TypeMBS) {
		info.Form = MBS
	} else if !strings.EqualFold(mediaType, TypeMBMS) {
		return nil, fmt.Errorf("usage-info: unknown media type %.64q", mediaType)
	}
	r := reader{info.Form.vocabulary(), home}
	root, err := xmltree.Parse(data, r.namespace, r.root, strings.TrimPrefix(r.root, "mcptt-"))
	if err == nil {
		r.read(root, info)
		err = cmp.Or(root.Err(), info.check())
	}
	if err != nil {
		return nil, fmt.Errorf("usage-info: %w", err)
	}
	return info, nil
}

func (r reader) read(root *xmltree.Element, info *Info) {
	info.Listening = xmltree.Each(root.All(r.listening), r.readListening)
	info.Suspensions = xmltree.Each(root.All(r.suspension), r.readSuspension)
	if e := root.Get("anyExt").Get(r.defaultKey, r.explicitKey); e != nil {
		info.KeyDownload = &KeyDownload{e.Name() == r.explicitKey, xmltree.Each(e.All("group"), (*xmltree.Element).Text)}
	}
	if info.Form == MBS {
		info.Joins = xmltree.Each(root.All("ue-session-join-notification"), r.readJoin)
		for _, e := range root.All("announcement") {
			a := Announcement{r.readBearer(e.Get("eMBMS-bearer-info")), r.readSession(e.Get("mbs-session-info"))}
			if a != (Announcement{}) {
				info.Announcements = append(info.Announcements, a)
			}
		}
		return
	}
	shared := xmltree.Uint[uint8](root.Get("GPMS"), 1, math.MaxUint8)
	for _, e := range root.All("announcement") {
		b := r.readBearer(e)
		b.Alternatives = nil
		if e.Get("mbms-service-areas").Text() != "" {
			info.Form = DialectB
		}
		if len(b.SAIs) > 0 {
			b.GPMS = cmp.Or(b.GPMS, shared)
		}
		info.Announcements = append(info.Announcements, Announcement{Bearer: b})
	}
}

func (r reader) readTMGI(e *xmltree.Element) tmgimap.TMGI {
	tmgi, err := short.TMGI(e.Hex(3, 6), r.home)
	if err != nil {
		e.Fail(fmt.Sprint("is no TMGI: ", err))
	}
	return tmgi
}

func (r reader) readListening(e *xmltree.Element) Listening {
	l := Listening{
		Listening: e.Need(r.listening).Either("listening", "not-listening"), TMGIs: xmltree.Each(e.All(r.tmgi), r.readTMGI),
		// The procedures and the schema disagree on the name.
		Sessions: xmltree.Each(e.All("session-id", "session-identity", "session-identifier"), (*xmltree.Element).Text),
		Unicast:  strings.EqualFold(e.Get("unicast-listening-status").Text(), "listening"),
	}
	// Dialect A gives a media line here, with either status. The others give true with
	// "listening" and false with "not-listening", and the opposite says nothing.
	general := e.Get("general-purpose")
	line, err := strconv.ParseUint(general.Text(), 10, 8)
	if err == nil && line > 0 {
		l.GeneralPurpose = true
	} else if value := general.Bool(); value != nil {
		l.GeneralPurpose = *value == l.Listening
	}
	if general == nil && l.Sessions == nil {
		e.Fail("lacks both <session-id> and <general-purpose>")
	}
	quality := e.Get("anyExt").Get("mbms-reception-quality")
	if quality != nil {
		l.Quality = new(xmltree.Uint[uint8](quality, 0, maxQuality))
	}
	return l
}

// readSuspension ignores the count, which some write in hex.
func (r reader) readSuspension(e *xmltree.Element) Suspension {
	return Suspension{
		e.Need(r.suspension).Either(r.suspending, "not-"+r.suspending),
		xmltree.Each(e.All(r.suspended), r.readTMGI), xmltree.Each(e.All(r.others), r.readTMGI),
	}
}

func (r reader) readJoin(e *xmltree.Element) Join {
	return Join{e.Need("mbs-multicast-joining-status").Either("ue-session-join", "ue-session-leave"), r.readTMGI(e.Need(r.tmgi)), e.Get("session-id").Text()}
}

func (r reader) readBearer(e *xmltree.Element) *Bearer {
	if e == nil {
		return nil
	}
	b := &Bearer{
		TMGI: r.readTMGI(e.Need("TMGI")), Alternatives: xmltree.Each(e.Get("Alternative-TMGI").All("Alternative-TMGI-id"), r.readTMGI),
		QCI: xmltree.Uint[uint8](e.Get("QCI"), 0, math.MaxUint8), Frequency: xmltree.Uint[uint64](e.Get("frequency", "Frequency"), 0, math.MaxUint64),
		SAIs: readSAIs(e.Get("mbms-service-areas")), GPMS: xmltree.Uint[uint8](e.Get("GPMS"), 1, math.MaxUint8),
		ReportSuspension: e.Get("report-suspension").Bool(),
	}
	more := e.Get("anyExt")
	if more.Get(r.rohc) != nil {
		b.ROHC = &ROHC{xmltree.Uint[uint16](more.Get("max-cid"), 1, maxCID)}
	}
	area := e.Get("MBSFN-area-id")
	if area != nil {
		b.MBSFNArea = new(xmltree.Uint[uint8](area, 0, math.MaxUint8))
	}
	return b
}

func readSAIs(e *xmltree.Element) (sais []uint16) {
	var octets []byte
	list := e.All("mbms-service-area-id")
	switch {
	case e == nil || e.Text() == "0": // The second is how dialect A cancels.
	case len(list) > 0:
		for _, area := range list {
			octets = append(octets, area.Hex(2, 2)...)
		}
	default:
		// The MBMS-Service-Area AVP starts with the count less one. Dialect A may leave it out.
		octets = e.Hex(2, 1+2*maxSAIs)
		if len(octets)%2 == 1 {
			if int(octets[0])+1 != len(octets)/2 {
				e.Invalid("as many areas as its first octet says")
			}
			octets = octets[1:]
		}
	}
	for ; len(octets) > 0; octets = octets[2:] {
		sais = append(sais, binary.BigEndian.Uint16(octets))
	}
	return sais
}

func (r reader) readSession(e *xmltree.Element) *Session {
	if e == nil {
		return nil
	}
	isSet := func(name string) bool { value := e.Get(name).Bool(); return value != nil && *value }
	related := e.Get("multicast-mbs-session-related-info")
	areas := e.Get("mbs-service-areas")
	areas.Need("mbs-service-area-id")
	s := &Session{
		TMGI: r.readTMGI(e.Need(r.tmgi)), Multicast: e.Get("mbs-session-mode").Either("multicast", "broadcast"), Group: e.Get("mc-service-group-id").Text(),
		Frequency: xmltree.Uint[uint64](e.Get("frequency"), 0, math.MaxUint64), GPMS: xmltree.Uint[uint8](e.Get("GPMS"), 1, math.MaxUint8),
		Areas:      xmltree.Each(areas.All("mbs-service-area-id"), func(e *xmltree.Element) string { return fmt.Sprintf("%X", e.Hex(1, maxAreaOctets)) }),
		ReportJoin: isSet("report-ue-session-join-notification"), AcknowledgeEnd: isSet("mbs-session-de-announcement-acknowledgement"),
		PLMNs: xmltree.Each(related.All("PlmnId"), func(e *xmltree.Element) PLMN { return PLMN{e.Text(), e.Attr("TriggerId")} }),
		DNN:   related.Get("DNN").Text(), Slice: related.Get("MC-ID-ref-SNSSAI").Text(),
		FSAs: xmltree.Each(e.All("mbs-fsa-id"), func(e *xmltree.Element) (id uint32) {
			for _, octet := range e.Hex(1, 3) {
				id = id<<8 | uint32(octet)
			}
			return id
		}),
	}
	for _, entry := range related.Get("IPInformation").All("IPInformationListEntry") {
		s.Hosts = append(s.Hosts, xmltree.Each(entry.All("FQDN"), (*xmltree.Element).Text)...)
		for _, address := range entry.All("IPv4Address", "IPv6Address") {
			addr, err := netip.ParseAddr(address.Text())
			s.Addresses = append(s.Addresses, addr)
			if err != nil {
				address.Invalid("an IP address")
			}
		}
	}
	return s
}
