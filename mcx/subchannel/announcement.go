package subchannel

import (
	"errors"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/mcx/internal/short"
	"github.com/msf-gateway/msf/tmgimap"
)

// MaxAlternatives is how many alternative TMGIs an [Announcement] holds, so that it fits a datagram.
// A reader skips any more.
const MaxAlternatives = 128

// Announcement is a Bearer Announcement or, on 5G, a Session Announcement (TS 24.380 8.4.7 and 8.6.7).
// It names a bearer that was announced by SIP before, and a client answers with its listening status.
type Announcement struct {
	// Session is the MBS session ID. It selects the 5G form of the message.
	Session tmgimap.TMGI
	// SSRC is always written, as RFC 3550 and TS 24.380 8.1.2 demand. The tables of 8.4.7 and 8.6.7
	// lack it, and a packet that follows them is read with 0.
	SSRC uint32
	TMGI tmgimap.TMGI
	// Alternatives are the bearer's TMGIs in other networks.
	Alternatives []tmgimap.TMGI
	// Monitoring says whether clients are to watch the bearer's quality. It is nil if the field is absent.
	Monitoring *bool
}

// Marshal returns the RTCP packet.
func (m *Announcement) Marshal() ([]byte, error) {
	if !m.TMGI.IsValid() || slices.Contains(m.Alternatives, tmgimap.TMGI{}) {
		return nil, errors.New("bearer announcement: a TMGI is empty")
	}
	if len(m.Alternatives) > MaxAlternatives {
		return nil, fmt.Errorf("bearer announcement: more than %d alternative TMGIs", MaxAlternatives)
	}

	p := appPacket{subtype: subtypeAnnouncement, ssrc: m.SSRC, name: nameOf(m.Session.IsValid())}
	if m.Session.IsValid() {
		p.addTMGI(m.Session)
	}
	p.addTMGI(m.TMGI)
	for _, tmgi := range m.Alternatives {
		p.addTMGI(tmgi)
	}
	if m.Monitoring != nil {
		var state byte
		if *m.Monitoring {
			state = 1
		}
		p.add(fieldMonitoring, []byte{state})
	}
	return p.marshal(), nil
}

func readAnnouncement(p *appPacket, home tmgimap.PLMN) (*Announcement, error) {
	m := &Announcement{SSRC: p.ssrc}
	for _, f := range p.fields {
		switch {
		case f.id == fieldTMGI:
			if err := m.readTMGI(f.value, p.name == name5G, home); err != nil {
				return nil, err
			}
		case f.id == fieldMonitoring && f.value[0] <= 1:
			m.Monitoring = new(f.value[0] == 1)
		}
	}
	// A session that has no LTE bearer beside it may come without the TMGI.
	if !m.TMGI.IsValid() {
		m.TMGI = m.Session
	}
	if !m.TMGI.IsValid() {
		return nil, errors.New("there is no TMGI")
	}
	return m, nil
}

// readTMGI tells the fields apart by their order, since they have one ID. An invalid alternative is
// skipped (TS 24.380 8.1.4).
func (m *Announcement) readTMGI(value []byte, mbs bool, home tmgimap.PLMN) error {
	tmgi, err := short.TMGI(value, home)
	switch {
	case mbs && !m.Session.IsValid():
		m.Session = tmgi
		return err
	case !m.TMGI.IsValid():
		m.TMGI = tmgi
		return err
	case err == nil && len(m.Alternatives) < MaxAlternatives:
		m.Alternatives = append(m.Alternatives, tmgi)
	}
	return nil
}
