package usage

import (
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/mcx/internal/xmltree"
	"github.com/msf-gateway/msf/tmgimap"
)

// requireTMGIs returns the valid TMGIs among the children with one of the names. There must be one.
func (r reader) requireTMGIs(parent *xmltree.Element, names ...string) []tmgimap.TMGI {
	tmgis := xmltree.MapValid(parent.All(names...), r.readTMGI)
	if tmgis == nil {
		parent.Fail("needs a TMGI")
	}
	return tmgis
}

func (r reader) readListening(e *xmltree.Element) Listening {
	// The first name of each list is the schema's. The others occur in the prose, or in earlier releases.
	sessions := e.All("session-id", "session-identity", "session-identifier", "mcptt-session-id")
	l := Listening{
		Listening: e.Require(r.names.listening).Choice("listening", "not-listening"),
		TMGIs:     r.requireTMGIs(e, r.names.tmgi, "TGMI"),
		Sessions:  xmltree.MapValid(sessions, (*xmltree.Element).RequireText),
		Unicast:   strings.EqualFold(e.Get("unicast-listening-status").Text(), "listening"),
		Quality:   xmltree.Optional(e.Extension("mbms-reception-quality"), readQuality),
	}

	general := e.Get("general-purpose")
	read := func(general *xmltree.Element) bool { return readGeneralPurpose(general, l.Listening) }
	switch {
	case l.Sessions != nil:
		l.GeneralPurpose = xmltree.Optional(general, read)
	case general != nil:
		// Without a session, "not-listening" can be about nothing else, whatever the value is.
		l.GeneralPurpose = read(general) || !l.Listening
	default:
		e.Fail("lacks both <session-id> and <general-purpose>")
	}
	return l
}

func readQuality(e *xmltree.Element) *uint8 { return new(xmltree.Uint[uint8](e, 0, maxQuality)) }

// readGeneralPurpose reports whether a listening status is about the general purpose subchannel.
// Dialect A gives the number of a media line, with either status. The other forms give true
// with "listening" and false with "not-listening", and the opposite value means nothing.
func readGeneralPurpose(e *xmltree.Element, listening bool) bool {
	line, err := strconv.ParseUint(e.Text(), 10, 8)
	if err == nil && line > 0 {
		return true
	}
	value := e.Bool()
	return value != nil && *value == listening
}

// readSuspension ignores the count of TMGIs, which the schema has in decimal and the prose in hex.
func (r reader) readSuspension(e *xmltree.Element) Suspension {
	return Suspension{
		Suspending: e.Require(r.names.suspension).Choice(r.names.suspending, "not-"+r.names.suspending),
		// The second name is that of TS 24.379 14B.2.3.
		TMGIs:  r.requireTMGIs(e, r.names.suspended, "de-announcement-mbs-session-id"),
		Others: xmltree.MapValid(e.All(r.names.others), r.readTMGI),
	}
}

func (r reader) readJoin(e *xmltree.Element) Join {
	return Join{
		Joined:  e.Require("mbs-multicast-joining-status").Choice("ue-session-join", "ue-session-leave"),
		TMGI:    r.readTMGI(e.Require(r.names.tmgi)),
		Session: e.Get("session-id").Text(),
	}
}
