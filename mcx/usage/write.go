package usage

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	x "github.com/msf-gateway/msf/mcx/internal/xmltree"
	"github.com/msf-gateway/msf/tmgimap"
)

// Marshal returns the body in its Form.
func (i *Info) Marshal() (data []byte, err error) {
	if err = cmp.Or(i.check(), i.checkWritable()); err == nil {
		data, err = i.tree().Marshal(i.Form.vocabulary().namespace)
	}
	if err != nil {
		return nil, fmt.Errorf("usage-info: %w", err)
	}
	return data, nil
}

// checkWritable refuses what a reader forgives, or the form cannot say.
func (i *Info) checkWritable() (err error) {
	for _, l := range i.Listening {
		err = cmp.Or(err, unless(l.GeneralPurpose || len(l.Sessions) > 0, "a listening status needs a session or the general purpose subchannel"))
	}
	for _, a := range i.Announcements {
		if i.Form == DialectB && a.Bearer != nil && len(a.Bearer.SAIs) > 0 && a.Bearer.GPMS != i.sharedGPMS() {
			return errors.New("dialect B has one GPMS for all bearers of a body")
		}
		s := a.Session
		if s != nil {
			err = cmp.Or(err, unless(strings.Trim(s.Group, "0123456789") == "", "the schema allows only a number as a session's group"))
			for _, plmn := range s.PLMNs {
				err = cmp.Or(err, unless(plmn.ID != "" && plmn.Trigger != "", "a PLMN needs its ID and a trigger ID"))
			}
		}
	}
	return err
}

func (i *Info) sharedGPMS() (line uint8) {
	for _, a := range i.Announcements {
		if a.Bearer != nil && len(a.Bearer.SAIs) > 0 {
			line = cmp.Or(line, a.Bearer.GPMS)
		}
	}
	return line
}

func (i *Info) tree() *x.Element {
	v := i.Form.vocabulary()
	root := x.New(v.root)
	for _, l := range i.Listening {
		root.Add(l.tree(i.Form))
	}
	for _, s := range i.Suspensions {
		root.Add(x.New(v.suspension, x.Word(v.suspension, s.Suspending, v.suspending, "not-"+v.suspending), x.Number(v.count, len(s.TMGIs)+len(s.Others))).
			Add(tmgis(v.suspended, s.TMGIs...)...).Add(tmgis(v.others, s.Others...)...))
	}
	for _, j := range i.Joins {
		root.Add(x.New("ue-session-join-notification", x.Word("mbs-multicast-joining-status", j.Joined, "ue-session-join", "ue-session-leave"),
			x.Text(v.tmgi, j.TMGI.Hex()), x.Text("session-id", j.Session)))
	}
	for _, a := range i.Announcements {
		if i.Form == MBS {
			root.Add(x.New("announcement", a.Session.tree(), a.Bearer.tree("eMBMS-bearer-info", i.Form)))
		} else {
			root.Add(a.Bearer.tree("announcement", i.Form))
		}
	}
	root.Add(x.Positive("GPMS", i.sharedGPMS()).If(i.Form == DialectB), x.Text("version", "1"))
	k := i.KeyDownload
	if k != nil {
		name := v.defaultKey
		if k.Explicit {
			name = v.explicitKey
		}
		root.Add(x.New("anyExt", x.New(name, x.Texts("group", k.Groups)...)))
	}
	return root
}

func tmgis(name string, list ...tmgimap.TMGI) []*x.Element {
	return x.List(name, list, tmgimap.TMGI.Hex)
}

func (l Listening) tree(form Form) *x.Element {
	v := form.vocabulary()
	e := x.New(v.listening, x.Word(v.listening, l.Listening, "listening", "not-listening"),
		x.Word("unicast-listening-status", l.Unicast, "listening", "not-listening").If(form == MBS)).
		Add(x.Texts("session-id", l.Sessions)...).Add(x.Flag("general-purpose", &l.Listening).If(l.GeneralPurpose)).Add(tmgis(v.tmgi, l.TMGIs...)...)
	if l.Quality != nil && form != MBS {
		e.Add(x.New("anyExt", x.Number("mbms-reception-quality", *l.Quality)))
	}
	return e
}

func (b *Bearer) tree(name string, form Form) *x.Element {
	if b == nil {
		return nil
	}
	areas := x.New("mbms-service-areas", x.List("mbms-service-area-id", b.SAIs, func(sai uint16) string { return fmt.Sprintf("%04X", sai) })...)
	if form == DialectB {
		packed := fmt.Sprintf("%02X", len(b.SAIs)-1) + strings.Join(x.Each(areas.Children(), (*x.Element).Text), "")
		areas = x.Text("mbms-service-areas", packed)
	}
	e := x.New(name, x.Text("TMGI", b.TMGI.Hex()), x.New("Alternative-TMGI", tmgis("Alternative-TMGI-id", b.Alternatives...)...).Filled(),
		x.Positive("QCI", b.QCI), x.Positive("frequency", b.Frequency), areas.If(len(b.SAIs) > 0),
		x.Positive("GPMS", b.GPMS).If(form != DialectB), x.Flag("report-suspension", b.ReportSuspension))
	if b.ROHC != nil {
		e.Add(x.New("anyExt", x.New(form.vocabulary().rohc), x.Positive("max-cid", b.ROHC.MaxCID)))
	}
	return e
}

func (s *Session) tree() *x.Element {
	if s == nil {
		return nil
	}
	related := x.New("multicast-mbs-session-related-info")
	places := x.New("IPInformation")
	for _, plmn := range s.PLMNs {
		related.Add(x.Text("PlmnId", plmn.ID).With("TriggerId", plmn.Trigger))
	}
	for _, a := range s.Addresses {
		places.Add(x.New("IPInformationListEntry", x.Text("IPv4Address", a.String()).If(a.Is4()), x.Text("IPv6Address", a.String()).If(a.Is6())))
	}
	for _, host := range s.Hosts {
		places.Add(x.New("IPInformationListEntry", x.Text("FQDN", host)))
	}
	return x.New("mbs-session-info", x.Text("mbs-session-id", s.TMGI.Hex()), x.Word("mbs-session-mode", s.Multicast, "multicast", "broadcast"),
		x.Text("mc-service-group-id", s.Group), x.Positive("frequency", s.Frequency), x.Positive("GPMS", s.GPMS),
		x.New("mbs-service-areas", x.Texts("mbs-service-area-id", s.Areas)...).Filled(),
		x.Text("report-ue-session-join-notification", "true").If(s.ReportJoin),
		related.Add(x.Text("DNN", s.DNN), places.Filled(), x.Text("MC-ID-ref-SNSSAI", s.Slice))).
		Add(x.List("mbs-fsa-id", s.FSAs, func(id uint32) string { return fmt.Sprintf("%06X", id) })...).
		Add(x.Text("mbs-session-de-announcement-acknowledgement", "true").If(s.AcknowledgeEnd))
}
