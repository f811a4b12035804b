package pfcp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// Node is one end of an association. It builds the messages that name it.
type Node struct {
	Addr netip.Addr
	// Started is the Recovery Time Stamp. It changes when the node loses its sessions.
	Started time.Time
}

func (n Node) id() *ie.IE { return ie.NewNodeIDHeuristic(n.Addr.String()) }

func (n Node) fseid(seid uint64) *ie.IE {
	if n.Addr.Is4() {
		return ie.NewFSEID(seid, n.Addr.AsSlice(), nil)
	}
	return ie.NewFSEID(seid, nil, n.Addr.AsSlice())
}

// Heartbeat returns a Heartbeat Request.
func (n Node) Heartbeat() *Message {
	return &Message{Type: message.MsgTypeHeartbeatRequest, elements: elements{ie.NewRecoveryTimeStamp(n.Started)}}
}

// Associate returns an Association Setup Request. It asks the user plane to keep
// the sessions that it has from this node, until [Node.Sweep].
func (n Node) Associate() *Message {
	retention := ie.NewGroupedIE(ie.PFCPSessionRetentionInformation, n.controllerAddress())
	return &Message{
		Type:     message.MsgTypeAssociationSetupRequest,
		elements: elements{n.id(), ie.NewRecoveryTimeStamp(n.Started), retention},
	}
}

func (n Node) controllerAddress() *ie.IE {
	if n.Addr.Is4() {
		return ie.NewCPPFCPEntityIPAddress(n.Addr.AsSlice(), nil)
	}
	return ie.NewCPPFCPEntityIPAddress(nil, n.Addr.AsSlice())
}

// AsksRetention reports whether an Association Setup Request asks to keep sessions.
func (m *Message) AsksRetention() bool { return m.elements.has(ie.PFCPSessionRetentionInformation) }

// Associated returns the response that accepts an association.
func (n Node) Associated(request *Message, retained bool, h AddressState) *Message {
	response := n.Respond(request, 0, nil)
	response.elements = append(response.elements, documentElement(addressesElement, h))
	if retained {
		const sessionsRetained = 0x01 // PSREI
		response.elements = append(response.elements, ie.NewPFCPASRspFlags(sessionsRetained))
	}
	return response
}

// Sweep returns a Session Set Deletion Request that names no set. It deletes the
// sessions that were kept at association and not established again since.
func (n Node) Sweep() *Message {
	return &Message{Type: message.MsgTypeSessionSetDeletionRequest, elements: elements{n.id()}}
}

// IsSweep reports whether a Session Set Deletion Request names no set.
func (m *Message) IsSweep() bool { return len(m.elements) == 1 && m.elements.has(ie.NodeID) }

// Stamp returns the sender's Recovery Time Stamp, for comparison.
func (m *Message) Stamp() (uint32, error) {
	b, err := m.elements.payload(ie.RecoveryTimeStamp, 4)
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint32(b), nil
}

// Respond returns the response to a request: an acceptance if err is nil, or else
// a refusal with its cause. seid is the requester's, for a session message.
func (n Node) Respond(request *Message, seid uint64, err error) *Message {
	response := &Message{Type: request.Type + 1, SEID: seid, sequence: request.sequence}
	if request.Type == message.MsgTypeHeartbeatRequest {
		response.elements = elements{ie.NewRecoveryTimeStamp(n.Started)}
		return response
	}
	if !request.isSession() || request.Type == message.MsgTypeSessionEstablishmentRequest {
		response.elements = elements{n.id()}
	}

	outcome, refused := errors.AsType[*Error](err)
	if err == nil {
		outcome = &Error{Cause: ie.CauseRequestAccepted}
	} else if !refused {
		outcome = &Error{Cause: ie.CauseSystemFailure}
	}
	response.elements = append(response.elements, ie.NewCause(outcome.Cause))
	if outcome.Element != 0 {
		response.elements = append(response.elements, ie.NewOffendingIE(outcome.Element))
	}
	if request.Type == message.MsgTypeAssociationSetupRequest {
		response.elements = append(response.elements, ie.NewRecoveryTimeStamp(n.Started))
	}
	return response
}
