package pfcp

import (
	"errors"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// maxReasonLength keeps the reasons of 16 legs within one message, even if JSON escapes every octet.
// A leg has one reason at the most.
const maxReasonLength = 128

// Tally counts datagrams, and the bytes of their MB2-U payloads.
type Tally struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Usage is what one session has carried.
type Usage struct {
	Received Tally `json:"received"`
	// Dropped counts the dropped packets by reason. A reason without drops is absent.
	Dropped map[string]uint64 `json:"dropped,omitempty"`
	// Legs are in the order of the session's.
	Legs []LegUsage `json:"legs,omitempty"`
}

// LegUsage is what a leg has sent since it was added.
type LegUsage struct {
	Sent Tally `json:"sent"`
	// Path is "xdp" or "socket". If it is empty, Down says why the leg cannot send.
	Path string `json:"path,omitempty"`
	Down string `json:"down,omitempty"`
	// WhySockets says why the path is not XDP.
	WhySockets string `json:"why_sockets,omitempty"`
}

// Validate returns why the usage is malformed, or nil.
func (u Usage) Validate() error {
	for _, leg := range u.Legs {
		hasPath := leg.Path != ""
		isDown := leg.Down != ""
		if hasPath == isDown {
			return errors.New("a leg has either a path or a reason to be down")
		}
	}
	return nil
}

// Totals is what a user plane holds, and what it has carried since it began to serve its address.
type Totals struct {
	Received Tally `json:"received"`
	Sent     Tally `json:"sent"`
	// Dropped counts the dropped packets by reason. A reason without drops is absent.
	Dropped map[string]uint64 `json:"dropped,omitempty"`
	Bearers int               `json:"bearers"`
	// Capacity is the number of its ports.
	Capacity int `json:"capacity"`
	LegsDown int `json:"legs_down"`
}

// Validate returns why the totals are malformed, or nil.
func (t Totals) Validate() error {
	if min(t.Bearers, t.Capacity, t.LegsDown) < 0 {
		return errors.New("a count is negative")
	}
	return nil
}

func queryElement(kind uint16) *ie.IE {
	return ie.NewVendorSpecificIE(kind, enterpriseID, []byte("{}"))
}

// QueryUsage returns a Session Modification Request that changes nothing, and asks for the [Usage].
func QueryUsage(seid uint64) *Message {
	return &Message{
		Type:     message.MsgTypeSessionModificationRequest,
		SEID:     seid,
		elements: elements{queryElement(usageElement)},
	}
}

// AsksUsage reports whether a request is one of [QueryUsage].
func (m *Message) AsksUsage() bool {
	_, found := m.elements.enterpriseValue(usageElement)
	return found && m.Type == message.MsgTypeSessionModificationRequest
}

// ReportUsage returns the response to [QueryUsage].
func (n Node) ReportUsage(request *Message, controllerSEID uint64, u Usage) *Message {
	u.Legs = slices.Clone(u.Legs)
	for i, leg := range u.Legs {
		u.Legs[i].Down = leg.Down[:min(len(leg.Down), maxReasonLength)]
		u.Legs[i].WhySockets = leg.WhySockets[:min(len(leg.WhySockets), maxReasonLength)]
	}
	response := n.Respond(request, controllerSEID, nil)
	response.elements = append(response.elements, documentElement(usageElement, u))
	return response
}

// Usage reads an accepting response to [QueryUsage].
func (m *Message) Usage() (Usage, error) { return needDocument[Usage](m.elements, usageElement) }

// QueryTotals returns an Association Update Request that changes nothing, and asks for the [Totals].
func (n Node) QueryTotals() *Message {
	return &Message{
		Type:     message.MsgTypeAssociationUpdateRequest,
		elements: elements{n.id(), queryElement(totalsElement)},
	}
}

// AsksTotals reports whether a request is one of [Node.QueryTotals].
func (m *Message) AsksTotals() bool {
	_, found := m.elements.enterpriseValue(totalsElement)
	return found && m.Type == message.MsgTypeAssociationUpdateRequest
}

// ReportTotals returns the response to [Node.QueryTotals].
func (n Node) ReportTotals(request *Message, t Totals) *Message {
	response := n.Respond(request, 0, nil)
	response.elements = append(response.elements, documentElement(totalsElement, t))
	return response
}

// Totals reads an accepting response to [Node.QueryTotals].
func (m *Message) Totals() (Totals, error) { return needDocument[Totals](m.elements, totalsElement) }
