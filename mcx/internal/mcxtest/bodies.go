package mcxtest

import (
	"fmt"
	"strings"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// OverTheWire returns a body as its receiver reads it.
func OverTheWire(b *body.Body) *body.Body {
	contentType, data, err := b.Marshal()
	check.Must(data, err)
	return check.Must(body.Parse(contentType, data, Home()))
}

// Summary returns a body in a few words, with each TMGI as its service ID.
func Summary(b *body.Body) string {
	var s summary
	for _, info := range b.Usage {
		for _, a := range info.Announcements {
			s.addAnnouncement(a)
		}
		s.addReports(info)
		s.addIf(info.KeyDownload != nil, "key")
		s.addIf(info.Form == usage.MBS, "5g")
	}
	if b.Location != nil {
		s.addIf(b.Location.Configuration != nil, "configure location")
		s.addIf(b.Location.Request != nil, "request location")
		s.addIf(b.Location.Report != nil, "location")
	}
	return strings.Join(s, " ")
}

type summary []string

func (s *summary) add(words string) { *s = append(*s, words) }

func (s *summary) addIf(condition bool, words string) {
	if condition {
		s.add(words)
	}
}

func (s *summary) addAnnouncement(a usage.Announcement) {
	switch {
	case a.Session != nil && a.Session.Areas != nil:
		s.add(fmt.Sprintf("announce %s in %s", numbers(a.Session.TMGI), a.Session.Areas))
	case a.Session != nil:
		s.add("cancel " + numbers(a.Session.TMGI))
	case a.Bearer.SAIs != nil:
		s.add(fmt.Sprintf("announce %s in %d", numbers(a.Bearer.TMGI), a.Bearer.SAIs))
	default:
		s.add("cancel " + numbers(a.Bearer.TMGI))
	}
}

func (s *summary) addReports(info usage.Info) {
	prefix := map[bool]string{true: "", false: "not-"}
	for _, l := range info.Listening {
		s.add(prefix[l.Listening] + "listening " + numbers(l.TMGIs...))
		s.addIf(l.GeneralPurpose, "general")
		s.addIf(l.Sessions != nil, strings.Join(l.Sessions, " "))
	}
	for _, suspension := range info.Suspensions {
		s.add(prefix[suspension.Suspending] + "suspending " + numbers(suspension.TMGIs...))
		s.addIf(suspension.Others != nil, "beside "+numbers(suspension.Others...))
	}
	for _, join := range info.Joins {
		s.add(prefix[join.Joined] + "joined " + numbers(join.TMGI))
	}
}

func numbers(tmgis ...tmgimap.TMGI) string {
	var all []string
	for _, tmgi := range tmgis {
		all = append(all, strings.TrimLeft(tmgi.Hex()[:6], "0"))
	}
	return strings.Join(all, ",")
}
