package usage

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/tmgimap"
)

func unless(holds bool, fault string) error {
	if holds {
		return nil
	}
	return errors.New(fault)
}

func allValid(tmgis ...tmgimap.TMGI) bool { return !slices.Contains(tmgis, tmgimap.TMGI{}) }

// check holds the rules that a body must keep, whether it is read or written.
func (i *Info) check() (err error) {
	for _, l := range i.Listening {
		err = cmp.Or(err, unless(len(l.TMGIs) > 0 && allValid(l.TMGIs...), "a listening status needs a TMGI"),
			unless(!slices.Contains(l.Sessions, ""), "a session identity is empty"),
			unless(l.Quality == nil || *l.Quality <= maxQuality, "the reception quality is above 5"))
	}
	for _, s := range i.Suspensions {
		err = cmp.Or(err, unless(len(s.TMGIs) > 0 && allValid(s.TMGIs...) && allValid(s.Others...), "a suspension status needs a TMGI"))
	}
	for _, j := range i.Joins {
		err = cmp.Or(err, unless(i.Form == MBS, "only the MBS body has join notifications"), unless(j.TMGI.IsValid(), "a join notification needs a TMGI"))
	}
	bearers := map[tmgimap.TMGI]bool{}
	sessions := map[tmgimap.TMGI]bool{}
	once := func(seen map[tmgimap.TMGI]bool, tmgi tmgimap.TMGI) error {
		if seen[tmgi] {
			return fmt.Errorf("TMGI %s is announced twice", tmgi)
		}
		seen[tmgi] = true
		return unless(tmgi.IsValid(), "an announcement needs a TMGI")
	}
	for _, a := range i.Announcements {
		err = cmp.Or(err, unless(a != Announcement{}, "an announcement is empty"))
		b := a.Bearer
		if b != nil {
			err = cmp.Or(err, once(bearers, b.TMGI), unless(len(b.SAIs) <= maxSAIs, "a bearer has more than 256 areas"),
				unless(b.Alternatives == nil || i.Form == MBS && allValid(b.Alternatives...), "alternative TMGIs must be valid, and in an MBS body"),
				unless(b.ROHC == nil || b.ROHC.MaxCID <= maxCID, "max-cid is above 16383"))
		}
		s := a.Session
		if s != nil {
			err = cmp.Or(err, unless(i.Form == MBS, "only the MBS body announces sessions"), once(sessions, s.TMGI), s.check())
		}
	}
	k := i.KeyDownload
	return cmp.Or(err, unless(k == nil || !slices.Contains(k.Groups, "") && (!k.Explicit || len(k.Groups) > 0), "a key download lacks a group"))
}

func (s *Session) check() error {
	badArea := func(area string) bool {
		octets, err := hex.DecodeString(area)
		return err != nil || len(octets) == 0 || len(octets) > maxAreaOctets
	}
	return cmp.Or(
		unless(!slices.ContainsFunc(s.Areas, badArea), "an MBS service area is not 1 to 16 octets in hex"),
		unless(!slices.ContainsFunc(s.FSAs, func(id uint32) bool { return id >= 1<<24 }), "an FSA ID has more than 24 bits"),
		unless(!slices.Contains(s.Addresses, netip.Addr{}) && !slices.Contains(s.Hosts, ""), "an address is empty"))
}
