package route

import (
	"fmt"
)

// NeighbourMode says what a [View] may do to learn a next hop's Ethernet address.
type NeighbourMode int

const (
	// IgnoreNeighbours leaves next hops out of the answers, and so changes nothing on the host.
	IgnoreNeighbours NeighbourMode = iota
	// ResolveNeighbours has the kernel ask for those that it does not know.
	ResolveNeighbours
	// ConfirmNeighbours also has it confirm those that it has not heard from lately. Packets
	// that XDP sends do not make it do so.
	ConfirmNeighbours
)

// TransmitCheck returns why XDP cannot send on a NIC, or "".
type TransmitCheck func(nic *Link) string

// View is the host at one moment. It asks about each link and each neighbour once, however
// many legs use it.
type View struct {
	resolver      *Resolver
	neighbourMode NeighbourMode
	// checkTransmit is nil if XDP is not in use.
	checkTransmit TransmitCheck

	links      map[int]*Link
	neighbours map[Neighbour]neighbourEntry
}

// NewView returns a view that has asked nothing yet. Without a check, no hop suits XDP.
func (r *Resolver) NewView(mode NeighbourMode, checkTransmit TransmitCheck) *View {
	return &View{
		resolver:      r,
		neighbourMode: mode,
		checkTransmit: checkTransmit,
		links:         map[int]*Link{},
		neighbours:    map[Neighbour]neighbourEntry{},
	}
}

// Link returns the interface with an index.
func (v *View) Link(index int) (*Link, error) {
	if link, known := v.links[index]; known {
		return link, nil
	}
	link, err := v.resolver.readLink(index, "")
	if err != nil {
		return nil, fmt.Errorf("interface %d: %w", index, err)
	}
	return v.remember(link), nil
}

// LinkByName returns the interface with a name.
func (v *View) LinkByName(name string) (*Link, error) {
	for _, link := range v.links {
		if link.Name == name {
			return link, nil
		}
	}
	link, err := v.resolver.readLink(0, name)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return v.remember(link), nil
}

// Links returns every interface.
func (v *View) Links() ([]*Link, error) { return v.linksUnder(0) }

func (v *View) linksUnder(master int) ([]*Link, error) {
	links, err := v.resolver.readLinks(master)
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	for i, link := range links {
		links[i] = v.remember(link)
	}
	return links, nil
}

// remember returns the view's own copy of a link, so that all answers agree.
func (v *View) remember(link *Link) *Link {
	known := v.links[link.Index]
	if known != nil {
		return known
	}
	v.links[link.Index] = link
	return link
}
