package usage

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/mcx/internal/short"
	"github.com/msf-gateway/msf/mcx/internal/xmltree"
	"github.com/msf-gateway/msf/tmgimap"
)

// reader turns elements into values. It returns no errors: the tree records the first one.
type reader struct {
	names elementNames
	home  tmgimap.PLMN
}

// Parse reads a body of [TypeMBMS], in any dialect, or of [TypeMBS]. A TMGI that has no
// PLMN gets home, and is an error if that is the zero PLMN.
func Parse(mediaType string, data []byte, home tmgimap.PLMN) (*Info, error) {
	info, err := parse(mediaType, data, home)
	if err != nil {
		return nil, fmt.Errorf("usage-info: %w", err)
	}
	return info, nil
}

func parse(mediaType string, data []byte, home tmgimap.PLMN) (*Info, error) {
	info := &Info{}
	switch {
	case strings.EqualFold(mediaType, TypeMBS):
		info.Form = MBS
	case !strings.EqualFold(mediaType, TypeMBMS):
		return nil, fmt.Errorf("unknown media type %.64q", mediaType)
	}

	names := info.Form.elementNames()
	root, err := xmltree.Parse(data, names.namespace, names.root, strings.TrimPrefix(names.root, "mcptt-"))
	if err != nil {
		return nil, err
	}
	r := reader{names: names, home: home}
	r.read(root, info)
	if err := root.Err(); err != nil {
		return nil, err
	}
	info.Ignored = root.Ignored()
	if info.Ignored != nil && info.isEmpty() {
		return nil, info.Ignored
	}
	return info, info.check()
}

func (i *Info) isEmpty() bool {
	items := len(i.Listening) + len(i.Suspensions) + len(i.Joins) + len(i.Announcements)
	return items == 0 && i.KeyDownload == nil
}

func (r reader) read(root *xmltree.Element, info *Info) {
	info.Listening = xmltree.MapValid(root.All(r.names.listening), r.readListening)
	info.Suspensions = xmltree.MapValid(root.All(r.names.suspension), r.readSuspension)

	download := root.Extension(r.names.defaultKey, r.names.explicitKey)
	if download != nil {
		info.KeyDownload = &KeyDownload{
			Explicit: download.Name() == r.names.explicitKey,
			Groups:   download.TextsOf("group"),
		}
	}

	if info.Form == MBS {
		info.Joins = xmltree.MapValid(root.All("ue-session-join-notification"), r.readJoin)
		r.readMBSAnnouncements(root, info)
	} else {
		r.readMBMSAnnouncements(root, info)
	}
}

func (r reader) readMBSAnnouncements(root *xmltree.Element, info *Info) {
	for _, e := range root.All("announcement") {
		// The prose of 14B and F.2A.3 calls these elements by the names of their types.
		announcement := Announcement{
			Bearer:  r.readBearer(e.Get("eMBMS-bearer-info", "eMBMS-bearer-infoType")),
			Session: r.readSession(e.Get("mbs-session-info", "mbs-session-infoType")),
		}
		if announcement != (Announcement{}) {
			info.Announcements = append(info.Announcements, announcement)
		}
	}
}

// readMBMSAnnouncements also recognizes the old dialects, which pack the areas into one text.
func (r reader) readMBMSAnnouncements(root *xmltree.Element, info *Info) {
	sharedGPMS := readGPMS(root)
	for _, e := range root.All("announcement") {
		bearer := r.readBearer(e)
		bearer.Alternatives = nil
		if e.Get("mbms-service-areas").Text() != "" {
			info.Form = DialectB
		}
		if len(bearer.SAIs) > 0 && bearer.GPMS == 0 {
			bearer.GPMS = sharedGPMS
		}
		info.Announcements = append(info.Announcements, Announcement{Bearer: bearer})
	}
}

func readGPMS(parent *xmltree.Element) uint8 {
	return xmltree.Uint[uint8](parent.Get("GPMS"), 1, math.MaxUint8)
}

func (r reader) readTMGI(e *xmltree.Element) tmgimap.TMGI {
	tmgi, err := short.TMGI(e.Hex(3, 6), r.home)
	if err != nil {
		e.Fail(fmt.Sprint("is no TMGI: ", err))
	}
	return tmgi
}

func (r reader) readBearer(e *xmltree.Element) *Bearer {
	if e == nil {
		return nil
	}
	alternatives := e.Get("Alternative-TMGI").All("Alternative-TMGI-id")
	b := &Bearer{
		TMGI:             r.readTMGI(e.Require("TMGI")),
		Alternatives:     xmltree.Map(alternatives, r.readTMGI),
		QCI:              xmltree.Uint[uint8](e.Get("QCI"), 0, math.MaxUint8),
		Frequency:        xmltree.Uint[uint64](e.Get("frequency", "Frequency"), 0, math.MaxUint64),
		SAIs:             readSAIs(e.Get("mbms-service-areas")),
		GPMS:             readGPMS(e),
		ReportSuspension: e.Get("report-suspension").Bool(),
	}

	// In the MBS body, the schema has its own name for this element, and the prose keeps that of MBMS.
	if e.Extension(r.names.rohc, MBMS.elementNames().rohc) != nil {
		b.ROHC = &ROHC{MaxCID: xmltree.Uint[uint16](e.Extension("max-cid"), 1, maxCID)}
	}
	area := e.Get("MBSFN-area-id")
	if area != nil {
		b.MBSFNArea = new(xmltree.Uint[uint8](area, 0, math.MaxUint8))
	}
	return b
}

func readSAIs(e *xmltree.Element) []uint16 {
	// Dialect A cancels a bearer with the text "0".
	if e == nil || e.Text() == "0" {
		return nil
	}

	var octets []byte
	list := e.All("mbms-service-area-id")
	for _, area := range list {
		octets = append(octets, area.Hex(2, 2)...)
	}
	if len(list) == 0 {
		octets = readPackedSAIs(e)
	}

	var sais []uint16
	for sai := range slices.Chunk(octets, 2) {
		sais = append(sais, binary.BigEndian.Uint16(sai))
	}
	return sais
}

// readPackedSAIs returns two octets for each SAI. The text is an MBMS-Service-Area AVP, whose
// first octet is the count less one. Dialect A may leave that octet out.
func readPackedSAIs(e *xmltree.Element) []byte {
	octets := e.Hex(2, 1+2*maxSAIs)
	if len(octets)%2 == 0 {
		return octets
	}
	if int(octets[0])+1 != len(octets)/2 {
		e.Invalid("as many areas as its first octet says")
	}
	return octets[1:]
}

func (r reader) readSession(e *xmltree.Element) *Session {
	if e == nil {
		return nil
	}
	related := e.Get("multicast-mbs-session-related-info")
	acknowledgement := e.Get("mbs-session-de-announcement-acknowledgement")
	areas := e.Get("mbs-service-areas")
	areas.Require("mbs-service-area-id")

	s := &Session{
		TMGI:           r.readTMGI(e.Require(r.names.tmgi)),
		Multicast:      e.Get("mbs-session-mode").Choice("multicast", "broadcast"),
		Group:          e.Get("mc-service-group-id").Text(),
		Frequency:      xmltree.Uint[uint64](e.Get("frequency"), 0, math.MaxUint64),
		GPMS:           readGPMS(e),
		Areas:          xmltree.Map(areas.All("mbs-service-area-id"), readArea),
		ReportJoin:     isTrue(e.Get("report-ue-session-join-notification")),
		AcknowledgeEnd: isTrue(acknowledgement),
		SilentEnd:      acknowledgement != nil && !isTrue(acknowledgement),
		PLMNs:          xmltree.Map(related.All("PlmnId"), readPLMN),
		DNN:            related.Get("DNN").Text(),
		Slice:          related.Get("MC-ID-ref-SNSSAI").Text(),
		FSAs:           xmltree.Map(e.All("mbs-fsa-id"), readFSA),
	}
	for _, entry := range related.Get("IPInformation").All("IPInformationListEntry") {
		addresses := xmltree.Map(entry.All("IPv4Address", "IPv6Address"), readAddress)
		s.Addresses = append(s.Addresses, addresses...)
		s.Hosts = append(s.Hosts, entry.TextsOf("FQDN")...)
	}
	return s
}

func isTrue(e *xmltree.Element) bool {
	value := e.Bool()
	return value != nil && *value
}

func readArea(e *xmltree.Element) string {
	return fmt.Sprintf("%X", e.Hex(1, maxAreaOctets))
}

func readPLMN(e *xmltree.Element) PLMN {
	return PLMN{ID: e.Text(), Trigger: e.Attr("TriggerId")}
}

func readFSA(e *xmltree.Element) uint32 {
	var id uint32
	for _, octet := range e.Hex(1, 3) {
		id = id<<8 | uint32(octet)
	}
	return id
}

func readAddress(e *xmltree.Element) netip.Addr {
	address, err := netip.ParseAddr(e.Text())
	if err != nil {
		e.Invalid("an IP address")
	}
	return address
}
