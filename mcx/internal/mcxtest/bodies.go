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
	var words []string
	add := func(wanted bool, format string, args ...any) {
		if wanted {
			words = append(words, fmt.Sprintf(format, args...))
		}
	}
	not := map[bool]string{false: "not-"}
	for _, info := range b.Usage {
		for _, a := range info.Announcements {
			s := a.Session
			if s != nil {
				add(s.Areas != nil, "announce %s in %s", numbers(s.TMGI), s.Areas)
				add(s.Areas == nil, "cancel %s", numbers(s.TMGI))
			} else {
				add(a.Bearer.SAIs != nil, "announce %s in %d", numbers(a.Bearer.TMGI), a.Bearer.SAIs)
				add(a.Bearer.SAIs == nil, "cancel %s", numbers(a.Bearer.TMGI))
			}
		}
		for _, l := range info.Listening {
			add(true, "%slistening %s", not[l.Listening], numbers(l.TMGIs...))
			add(l.GeneralPurpose, "general")
			add(l.Sessions != nil, "%s", strings.Join(l.Sessions, " "))
		}
		for _, s := range info.Suspensions {
			add(true, "%ssuspending %s", not[s.Suspending], numbers(s.TMGIs...))
			add(s.Others != nil, "beside %s", numbers(s.Others...))
		}
		for _, j := range info.Joins {
			add(true, "%sjoined %s", not[j.Joined], numbers(j.TMGI))
		}
		add(info.KeyDownload != nil, "key")
		add(info.Form == usage.MBS, "5g")
	}
	l := b.Location
	if l != nil {
		add(l.Configuration != nil, "configure location")
		add(l.Request != nil, "request location")
		add(l.Report != nil, "location")
	}
	return strings.Join(words, " ")
}

func numbers(tmgis ...tmgimap.TMGI) string {
	var all []string
	for _, tmgi := range tmgis {
		all = append(all, strings.TrimLeft(tmgi.Hex()[:6], "0"))
	}
	return strings.Join(all, ",")
}
