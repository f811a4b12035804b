package pfcp

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"
)

const maxClusterNameLength = 64

// Claim says for whom a controller speaks, and which MB2-U address it wants served.
type Claim struct {
	// Cluster owns the sessions. It is 1 to 64 characters of printable ASCII.
	Cluster string `json:"cluster"`
	// Term is the election term, which grows with each leader of the cluster. The user plane refuses a
	// lower one than it has seen.
	Term uint64 `json:"term"`
	// Assign asks for Addr to be served, or none if it is zero. A change ends every session.
	Assign bool       `json:"assign,omitzero"`
	Addr   netip.Addr `json:"addr,omitzero"`
	// Advertise is the public address for Addr, if Addr is another node's address and is behind NAT.
	Advertise netip.Addr `json:"advertise,omitzero"`
	// Addr6 is the IPv6 address that goes with Addr, if Addr is another node's address. A user plane that
	// cannot take it serves Addr alone.
	Addr6 netip.Addr `json:"addr6,omitzero"`
}

// Validate returns why a user plane would find the claim malformed, or nil.
func (c Claim) Validate() error {
	isUnprintable := func(r rune) bool { return r < ' ' || r > '~' }
	if c.Cluster == "" || len(c.Cluster) > maxClusterNameLength || strings.ContainsFunc(c.Cluster, isUnprintable) {
		return fmt.Errorf("a cluster's name is 1 to %d characters of printable ASCII", maxClusterNameLength)
	}
	return nil
}

// Claim returns the request of [Node.Associate] with a claim.
func (n Node) Claim(c Claim) *Message {
	request := n.Associate()
	request.elements = append(request.elements, documentElement(ClaimElement, c))
	return request
}

// Claimed reads an Association Setup Request. One without a claim is for the
// cluster that is named by its sender's address, in term 0.
func (m *Message) Claimed(from netip.Addr) (Claim, error) {
	c, found, err := readDocument[Claim](m.elements, ClaimElement)
	if !found {
		c.Cluster = from.String()
	}
	return c, err
}

// Fence returns the refusal of a claim from a former leader, whose election term is over.
func Fence(detail string) error { return Reject(ie.CauseRequestRejected, ClaimElement, detail) }

// NoAssociation returns the refusal of a request from anyone but a cluster's present controller.
func NoAssociation() error { return Reject(ie.CauseNoEstablishedPFCPAssociation, 0, "no association") }

// IsFenced reports whether err is the refusal given to an older term.
func IsFenced(err error) bool {
	refusal, refused := errors.AsType[*Error](err)
	return refused && refusal.Cause == ie.CauseRequestRejected && refusal.Element == ClaimElement
}

// AddressState is a user plane's MB2-U addresses.
type AddressState struct {
	// Own is its configured address, and Addr the one that it serves now. Either may be zero.
	Own  netip.Addr `json:"own,omitzero"`
	Addr netip.Addr `json:"addr,omitzero"`
	// Advertise is the public address for Own, if that is behind NAT.
	Advertise netip.Addr `json:"advertise,omitzero"`
	// Own6 is the configured IPv6 address that goes with an IPv4 Own, and Addr6 the one that it serves now
	// beside Addr, on the same ports. Either may be zero.
	Own6  netip.Addr `json:"own6,omitzero"`
	Addr6 netip.Addr `json:"addr6,omitzero"`
	// CanTake lists the floating addresses that it can add to its host and remove again, including Own.
	// It is empty if the user plane has a fixed address.
	CanTake []netip.Addr `json:"can_take,omitempty"`
	// Ports are the first and the last that it gives to bearers.
	Ports [2]uint16 `json:"ports,omitzero"`
	// Engine is "xdp" or "socket", or empty while there is no address.
	Engine string `json:"engine,omitempty"`
	// TakesSource means that it obeys [processing.Leg.Source]. An older user plane would ignore that.
	TakesSource bool `json:"takes_source,omitzero"`
}

// Validate returns why the state is malformed, or nil.
func (h AddressState) Validate() error {
	if slices.Contains(h.CanTake, netip.Addr{}) {
		return errors.New("an address is empty")
	}
	return nil
}

// AddressState reads an accepting Association Setup Response.
func (m *Message) AddressState() (AddressState, error) {
	return needDocument[AddressState](m.elements, addressesElement)
}
