package subchannel

import "fmt"

// Paging is Application Paging (TS 24.380 8.4.6 and 8.6.6). It tells a group's idle clients to connect,
// since a call is about to come by unicast.
type Paging struct {
	// MBS selects the 5G form of the message.
	MBS  bool
	SSRC uint32
	// Group is the MCPTT group ID, of 1 to 255 octets.
	Group string
}

// Marshal returns the RTCP packet.
func (m *Paging) Marshal() ([]byte, error) {
	if err := checkGroup(m.Group); err != nil {
		return nil, fmt.Errorf("application paging: %w", err)
	}
	p := appPacket{subtype: subtypePaging, ssrc: m.SSRC, name: nameOf(m.MBS)}
	p.add(fieldGroup, []byte(m.Group))
	return p.marshal(), nil
}

func readPaging(p *appPacket) (*Paging, error) {
	m := &Paging{MBS: p.name == name5G, SSRC: p.ssrc}
	for _, f := range p.fields {
		if f.id == fieldGroup {
			m.Group = string(f.value)
		}
	}
	return m, checkGroup(m.Group)
}
