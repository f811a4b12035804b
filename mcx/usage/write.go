package usage

import (
	"fmt"
	"strings"

	"github.com/msf-gateway/msf/mcx/internal/xmltree"
	"github.com/msf-gateway/msf/tmgimap"
)

// Marshal returns the body in its Form.
func (i *Info) Marshal() (data []byte, err error) {
	data, err = i.marshal()
	if err != nil {
		return nil, fmt.Errorf("usage-info: %w", err)
	}
	return data, nil
}

func (i *Info) marshal() ([]byte, error) {
	if err := i.check(); err != nil {
		return nil, err
	}
	if err := i.checkWritable(); err != nil {
		return nil, err
	}
	return i.tree().Marshal(i.Form.elementNames().namespace)
}

// sharedGPMS returns the one GPMS of a body in dialect B: the first that a bearer with areas has.
func (i *Info) sharedGPMS() uint8 {
	for _, a := range i.Announcements {
		if a.Bearer != nil && len(a.Bearer.SAIs) > 0 && a.Bearer.GPMS != 0 {
			return a.Bearer.GPMS
		}
	}
	return 0
}

func (i *Info) tree() *xmltree.Element {
	names := i.Form.elementNames()
	root := xmltree.New(names.root)
	for _, listening := range i.Listening {
		root.Add(listening.tree(i.Form))
	}
	for _, suspension := range i.Suspensions {
		root.Add(suspension.tree(names))
	}
	for _, join := range i.Joins {
		root.Add(join.tree(names))
	}
	for _, announcement := range i.Announcements {
		root.Add(announcement.tree(i.Form))
	}

	if i.Form == DialectB {
		root.Add(xmltree.NonZero("GPMS", i.sharedGPMS()))
	}
	root.Add(xmltree.Text("version", "1"))
	if i.KeyDownload != nil {
		root.Add(xmltree.New("anyExt", i.KeyDownload.tree(names)))
	}
	return root
}

func tmgiElements(name string, tmgis []tmgimap.TMGI) []*xmltree.Element {
	return xmltree.List(name, tmgis, tmgimap.TMGI.Hex)
}

func (l Listening) tree(form Form) *xmltree.Element {
	names := form.elementNames()
	e := xmltree.New(names.listening)
	e.Add(xmltree.Choice(names.listening, l.Listening, "listening", "not-listening"))
	if form == MBS {
		e.Add(xmltree.Choice("unicast-listening-status", l.Unicast, "listening", "not-listening"))
	}
	e.Add(xmltree.Texts("session-id", l.Sessions)...)
	if l.GeneralPurpose {
		e.Add(xmltree.Bool("general-purpose", &l.Listening))
	}
	e.Add(tmgiElements(names.tmgi, l.TMGIs)...)
	if l.Quality != nil && form != MBS {
		quality := xmltree.Number("mbms-reception-quality", *l.Quality)
		e.Add(xmltree.New("anyExt", quality))
	}
	return e
}

func (s Suspension) tree(names elementNames) *xmltree.Element {
	e := xmltree.New(names.suspension,
		xmltree.Choice(names.suspension, s.Suspending, names.suspending, "not-"+names.suspending),
		xmltree.Number(names.count, len(s.TMGIs)+len(s.Others)),
	)
	e.Add(tmgiElements(names.suspended, s.TMGIs)...)
	e.Add(tmgiElements(names.others, s.Others)...)
	return e
}

func (j Join) tree(names elementNames) *xmltree.Element {
	return xmltree.New("ue-session-join-notification",
		xmltree.Choice("mbs-multicast-joining-status", j.Joined, "ue-session-join", "ue-session-leave"),
		xmltree.Text(names.tmgi, j.TMGI.Hex()),
		xmltree.Text("session-id", j.Session),
	)
}

func (k *KeyDownload) tree(names elementNames) *xmltree.Element {
	name := names.defaultKey
	if k.Explicit {
		name = names.explicitKey
	}
	return xmltree.New(name, xmltree.Texts("group", k.Groups)...)
}

func (a Announcement) tree(form Form) *xmltree.Element {
	if form == MBS {
		return xmltree.New("announcement", a.Session.tree(), a.Bearer.tree("eMBMS-bearer-info", form))
	}
	return a.Bearer.tree("announcement", form)
}

func (b *Bearer) tree(name string, form Form) *xmltree.Element {
	if b == nil {
		return nil
	}
	alternatives := xmltree.New("Alternative-TMGI", tmgiElements("Alternative-TMGI-id", b.Alternatives)...)
	e := xmltree.New(name,
		xmltree.Text("TMGI", b.TMGI.Hex()),
		alternatives.OmitEmpty(),
		xmltree.NonZero("QCI", b.QCI),
		xmltree.NonZero("frequency", b.Frequency),
		saisTree(b.SAIs, form),
		xmltree.NonZero("GPMS", b.GPMS).If(form != DialectB),
		xmltree.Bool("report-suspension", b.ReportSuspension),
	)
	if b.ROHC != nil {
		rohc := xmltree.New(form.elementNames().rohc)
		maxCID := xmltree.NonZero("max-cid", b.ROHC.MaxCID)
		e.Add(xmltree.New("anyExt", rohc, maxCID))
	}
	return e
}

func saisTree(sais []uint16, form Form) *xmltree.Element {
	if len(sais) == 0 {
		return nil
	}
	var texts []string
	for _, sai := range sais {
		texts = append(texts, fmt.Sprintf("%04X", sai))
	}

	if form == DialectB {
		packed := fmt.Sprintf("%02X", len(sais)-1) + strings.Join(texts, "")
		return xmltree.Text("mbms-service-areas", packed)
	}
	return xmltree.New("mbms-service-areas", xmltree.Texts("mbms-service-area-id", texts)...)
}

func (s *Session) tree() *xmltree.Element {
	if s == nil {
		return nil
	}
	areas := xmltree.New("mbs-service-areas", xmltree.Texts("mbs-service-area-id", s.Areas)...)
	e := xmltree.New("mbs-session-info",
		xmltree.Text("mbs-session-id", s.TMGI.Hex()),
		xmltree.Choice("mbs-session-mode", s.Multicast, "multicast", "broadcast"),
		xmltree.Text("mc-service-group-id", s.Group),
		xmltree.NonZero("frequency", s.Frequency),
		xmltree.NonZero("GPMS", s.GPMS),
		areas.OmitEmpty(),
		xmltree.Text("report-ue-session-join-notification", "true").If(s.ReportJoin),
		s.relatedInfoTree(),
	)
	for _, id := range s.FSAs {
		e.Add(xmltree.Text("mbs-fsa-id", fmt.Sprintf("%06X", id)))
	}
	acknowledgement := xmltree.Bool("mbs-session-de-announcement-acknowledgement", &s.AcknowledgeEnd)
	return e.Add(acknowledgement.If(s.AcknowledgeEnd || s.SilentEnd))
}

// relatedInfoTree returns what a client needs to join a multicast session.
func (s *Session) relatedInfoTree() *xmltree.Element {
	endpoints := xmltree.New("IPInformation")
	for _, address := range s.Addresses {
		name := "IPv6Address"
		if address.Is4() {
			name = "IPv4Address"
		}
		entry := xmltree.New("IPInformationListEntry", xmltree.Text(name, address.String()))
		endpoints.Add(entry)
	}
	for _, host := range s.Hosts {
		entry := xmltree.New("IPInformationListEntry", xmltree.Text("FQDN", host))
		endpoints.Add(entry)
	}

	e := xmltree.New("multicast-mbs-session-related-info")
	for _, plmn := range s.PLMNs {
		e.Add(xmltree.Text("PlmnId", plmn.ID).With("TriggerId", plmn.Trigger))
	}
	return e.Add(
		xmltree.Text("DNN", s.DNN),
		endpoints.OmitEmpty(),
		xmltree.Text("MC-ID-ref-SNSSAI", s.Slice),
	)
}
