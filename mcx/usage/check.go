package usage

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/tmgimap"
)

// check holds the rules that a body must keep, whether it is read or written.
func (i *Info) check() error {
	if err := i.checkReports(); err != nil {
		return err
	}

	bearers := tmgiSet{}
	sessions := tmgiSet{}
	for _, announcement := range i.Announcements {
		if err := announcement.check(i.Form, bearers, sessions); err != nil {
			return err
		}
	}
	return i.KeyDownload.check()
}

func (i *Info) checkReports() error {
	for _, listening := range i.Listening {
		if err := listening.check(); err != nil {
			return err
		}
	}
	for _, s := range i.Suspensions {
		if len(s.TMGIs) == 0 || !allValid(s.TMGIs) || !allValid(s.Others) {
			return errors.New("a suspension status needs a TMGI")
		}
	}
	for _, join := range i.Joins {
		if i.Form != MBS {
			return errors.New("only the MBS body has join notifications")
		}
		if !join.TMGI.IsValid() {
			return errors.New("a join notification needs a TMGI")
		}
	}
	return nil
}

func allValid(tmgis []tmgimap.TMGI) bool { return !slices.Contains(tmgis, tmgimap.TMGI{}) }

func (l Listening) check() error {
	switch {
	case len(l.TMGIs) == 0 || !allValid(l.TMGIs):
		return errors.New("a listening status needs a TMGI")
	case slices.Contains(l.Sessions, ""):
		return errors.New("a session identity is empty")
	case l.Quality != nil && *l.Quality > maxQuality:
		return errors.New("the reception quality is above 5")
	}
	return nil
}

// tmgiSet holds the TMGIs that a body has announced so far.
type tmgiSet map[tmgimap.TMGI]bool

func (s tmgiSet) add(tmgi tmgimap.TMGI) error {
	if s[tmgi] {
		return fmt.Errorf("TMGI %s is announced twice", tmgi)
	}
	if !tmgi.IsValid() {
		return errors.New("an announcement needs a TMGI")
	}
	s[tmgi] = true
	return nil
}

func (a Announcement) check(form Form, bearers, sessions tmgiSet) error {
	if a == (Announcement{}) {
		return errors.New("an announcement is empty")
	}
	if a.Bearer != nil {
		if err := bearers.add(a.Bearer.TMGI); err != nil {
			return err
		}
		if err := a.Bearer.check(form); err != nil {
			return err
		}
	}

	if a.Session == nil {
		return nil
	}
	if form != MBS {
		return errors.New("only the MBS body announces sessions")
	}
	if err := sessions.add(a.Session.TMGI); err != nil {
		return err
	}
	return a.Session.check()
}

func (b *Bearer) check(form Form) error {
	switch {
	case len(b.SAIs) > maxSAIs:
		return errors.New("a bearer has more than 256 areas")
	case b.Alternatives != nil && (form != MBS || !allValid(b.Alternatives)):
		return errors.New("alternative TMGIs must be valid, and in an MBS body")
	case b.ROHC != nil && b.ROHC.MaxCID > maxCID:
		return errors.New("max-cid is above 16383")
	}
	return nil
}

func (s *Session) check() error {
	switch {
	case slices.ContainsFunc(s.Areas, isInvalidArea):
		return errors.New("an MBS service area is not 1 to 16 octets in hex")
	case slices.ContainsFunc(s.FSAs, func(id uint32) bool { return id >= 1<<24 }):
		return errors.New("an FSA ID has more than 24 bits")
	case slices.Contains(s.Addresses, netip.Addr{}) || slices.Contains(s.Hosts, ""):
		return errors.New("an address is empty")
	}
	return nil
}

func isInvalidArea(area string) bool {
	octets, err := hex.DecodeString(area)
	return err != nil || len(octets) == 0 || len(octets) > maxAreaOctets
}

func (k *KeyDownload) check() error {
	if k == nil {
		return nil
	}
	if slices.Contains(k.Groups, "") || k.Explicit && len(k.Groups) == 0 {
		return errors.New("a key download lacks a group")
	}
	return nil
}

// checkWritable refuses what the reader tolerates but the schema does not, and what the form
// cannot express.
func (i *Info) checkWritable() error {
	if err := i.checkDialect(); err != nil {
		return err
	}
	for _, listening := range i.Listening {
		if !listening.GeneralPurpose && len(listening.Sessions) == 0 {
			return errors.New("a listening status needs a session or the general purpose subchannel")
		}
	}
	for _, announcement := range i.Announcements {
		if err := announcement.Session.checkWritable(); err != nil {
			return err
		}
	}
	return nil
}

func (i *Info) checkDialect() error {
	if i.Form != DialectB {
		return nil
	}
	shared := i.sharedGPMS()
	for _, a := range i.Announcements {
		if a.Bearer != nil && len(a.Bearer.SAIs) > 0 && a.Bearer.GPMS != shared {
			return errors.New("dialect B has one GPMS for all bearers of a body")
		}
	}
	return nil
}

func (s *Session) checkWritable() error {
	if s == nil {
		return nil
	}
	if !isNumber(s.Group) {
		return errors.New("the schema allows only a number as a session's group")
	}
	for _, plmn := range s.PLMNs {
		hasSixDigits := len(plmn.ID) == 6 && isNumber(plmn.ID)
		if !hasSixDigits || plmn.Trigger == "" {
			return errors.New("a PLMN needs its ID of six digits, and a trigger ID")
		}
	}
	return nil
}

func isNumber(text string) bool { return strings.Trim(text, "0123456789") == "" }
