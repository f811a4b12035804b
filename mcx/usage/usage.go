// Package usage reads and writes the usage-info bodies of TS 24.379: that for MBMS on
// LTE (annex F.2) and that for MBS on 5G (annex F.2A).
//
// A zero field is an element that is absent, unless its comment says otherwise. Readers
// skip what they do not know, and take up to 64 KiB nested 32 deep, in UTF-8 or UTF-16.
//
// Start with usage.go, which has the types. check.go decides which bodies are valid.
package usage

import (
	"net/netip"

	"github.com/msf-gateway/msf/tmgimap"
)

// The media types of the two bodies.
const (
	TypeMBMS = "application/vnd.3gpp.mcptt-mbms-usage-info+xml"
	TypeMBS  = "application/vnd.3gpp.mcptt-mbs-usage-info+xml"
)

// Form is a way to write a body.
type Form uint8

const (
	// MBMS is the published LTE body. [Parse] gives it to an LTE body that shows no other form.
	MBMS Form = iota
	// DialectB is the LTE body of about 2017, with the areas packed in one hex string
	// and one GPMS for the whole body. [Parse] gives it to the still older dialect A too.
	DialectB
	// MBS is the published 5G body.
	MBS
)

// MediaType returns the Content-Type of a body in this form.
func (f Form) MediaType() string {
	if f == MBS {
		return TypeMBS
	}
	return TypeMBMS
}

// Info is one body. The procedures allow several items in each list, several Sessions in a [Listening]
// and several TMGIs in a [Suspension]. The schemas allow only one, so a body for a strict reader holds one.
type Info struct {
	Form          Form
	Listening     []Listening
	Suspensions   []Suspension
	Joins         []Join // Only in MBS.
	Announcements []Announcement
	KeyDownload   *KeyDownload
	// Ignored is set by [Parse] if it has left an invalid part of a report out. It names the first.
	Ignored error
}

// Listening says that a client has started or stopped listening. It needs a TMGI, and
// Sessions or GeneralPurpose.
type Listening struct {
	Listening bool
	TMGIs     []tmgimap.TMGI
	// Sessions are the MCPTT session identities of the calls that it is about.
	Sessions []string
	// GeneralPurpose means that it is about the general purpose subchannel.
	GeneralPurpose bool
	// Unicast, in MBS, means that the client listens to unicast.
	Unicast bool
	// Quality, in MBMS, is the reception from 0 to 5.
	Quality *uint8
}

// Suspension says that bearers are about to be suspended, or no longer are. In MBS it
// is the de-announcement status: sessions are being deleted, or no longer are.
type Suspension struct {
	Suspending bool
	TMGIs      []tmgimap.TMGI
	// Others share the radio channel of those.
	Others []tmgimap.TMGI
}

// Join says that a client has joined or left a multicast MBS session.
type Join struct {
	Joined  bool
	TMGI    tmgimap.TMGI
	Session string
}

// Announcement tells of an LTE bearer or, in MBS, of a 5G session, a bearer or both.
type Announcement struct {
	Bearer  *Bearer
	Session *Session
}

// Bearer is an LTE bearer. One without SAIs is cancelled.
type Bearer struct {
	TMGI tmgimap.TMGI
	// Alternatives, in MBS, are its TMGIs in other networks.
	Alternatives []tmgimap.TMGI
	QCI          uint8
	Frequency    uint64
	SAIs         []uint16
	// GPMS is the number of the general purpose subchannel's media line, from 1.
	GPMS uint8
	// ReportSuspension is read as true if it is nil.
	ReportSuspension *bool
	ROHC             *ROHC
	// MBSFNArea is read from dialect A, and never written.
	MBSFNArea *uint8
}

// ROHC says that headers are compressed.
type ROHC struct {
	// MaxCID is from 1 to 16383. If it is absent, 15 holds.
	MaxCID uint16
}

// Session is a 5G MBS session. One without Areas is cancelled.
type Session struct {
	TMGI tmgimap.TMGI
	// Multicast is false for broadcast.
	Multicast bool
	// Group is the MC service group ID, which the schema types as an integer.
	Group     string
	Frequency uint64
	GPMS      uint8
	// Areas are in hex, of 1 to 16 octets. They are read into upper case.
	Areas []string
	// ReportJoin asks for a [Join], and AcknowledgeEnd for a [Suspension] upon cancellation.
	ReportJoin, AcknowledgeEnd bool
	// SilentEnd asks for no such [Suspension]. With neither wish, a client sends it (TS 24.379 14B.3.3.1).
	SilentEnd bool
	// PLMNs, DNN, Addresses, Hosts and Slice help to join a multicast session.
	PLMNs     []PLMN
	DNN       string
	Addresses []netip.Addr
	Hosts     []string
	Slice     string
	// FSAs are frequency selection area IDs, of 24 bits.
	FSAs []uint32
}

// PLMN is a network's ID as text, with the trigger ID that the schema demands beside it.
type PLMN struct{ ID, Trigger string }

// KeyDownload says what the MuSiK beside it is for.
type KeyDownload struct {
	// Explicit needs Groups. A default key without Groups is for all of a user's.
	Explicit bool
	Groups   []string
}
