package pfcp

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	hasTMGI     = 0x01 // A flag of the MBS Session Identifier.
	restoration = 0x04 // A flag of the MBS request flags.
)

// The Release 17 MBS elements, which go-pfcp does not name.
const (
	mbsControlInformation  = 300
	mbsMulticastParameters = 301
	addMBSUnicast          = 302
	mbsSessionIdentifier   = 305
	mbsRequestFlags        = 307
	// LocalIngressTunnel is the element that holds a session's MB2-U address.
	LocalIngressTunnel = 308
	mbsUnicastID       = 309
	areaSessionID      = 314
)

// A session has one PDR, one FAR and at most one QER, all with this ID.
const ruleID = 1

// PortQuarantine is how long a user plane keeps a freed port from new sessions. While it has
// only such ports, it answers "PFCP entity in congestion".
const PortQuarantine = 2 * time.Second

// Session is one bearer, as a user plane needs to know it.
type Session struct {
	TMGI tmgimap.TMGI
	Flow uint16
	// Ingress is the MB2-U address. If it is zero, the user plane chooses.
	Ingress netip.AddrPort
	// Ingress6 is the IPv6 address that the AS of a restored session was given beside an IPv4 Ingress, or zero.
	// A user plane that lacks it restores the session all the same, as [Message.Ingress6] then shows.
	Ingress6 netip.Addr
	Rules
}

// Rules is the part of a session that can be modified.
type Rules struct {
	// Owner names the AS, so that the user plane can share itself fairly. An older msfc sends none.
	Owner   string
	Senders []netip.Prefix
	Legs    []processing.Leg
	// IPv4 and IPv6 are the channels of the mapped legs.
	IPv4 tmgimap.Channel
	IPv6 tmgimap.Channel
	QoS
	// Processing is what the legs with FEC or ROHC get.
	Processing processing.Plan
}

// Establish returns a Session Establishment Request.
func (n Node) Establish(seid uint64, s Session) *Message {
	qer, qerID := s.newQER()
	pdr := elements{ie.NewPDRID(ruleID), ie.NewPrecedence(0), newPDI(s), ie.NewFARID(ruleID)}
	pdr = append(pdr, qerID...)

	members := elements{n.id(), n.fseid(seid), ie.NewCreatePDR(pdr...), newFAR(s.Rules)}
	members = append(members, qer...)
	members = append(members, controlInformation(s))
	request := &Message{Type: message.MsgTypeSessionEstablishmentRequest, elements: members}
	request.SetIngress6(s.Ingress6)
	return request
}

// controlInformation names a session's TMGI and flow. A session that has its address already is being restored.
func controlInformation(s Session) *ie.IE {
	tmgi := s.TMGI.Bytes()
	identifier := append([]byte{hasTMGI}, tmgi[:]...)
	members := elements{ie.New(mbsSessionIdentifier, identifier), ie.NewUint16IE(areaSessionID, s.Flow)}
	if s.Ingress.IsValid() {
		members = append(members, ie.NewUint8IE(mbsRequestFlags, restoration))
	}
	return ie.NewGroupedIE(mbsControlInformation, members...)
}

// Establishment reads a Session Establishment Request. It returns the
// controller's SEID even with an error, if there is one.
func (m *Message) Establishment() (seid uint64, s Session, err error) {
	seid, err = m.senderSEID()
	if err != nil {
		return 0, s, err
	}
	control, err := m.elements.group(mbsControlInformation)
	if err != nil {
		return seid, s, err
	}
	id, err := control.payload(mbsSessionIdentifier, 7)
	if err != nil {
		return seid, s, err
	}
	s.TMGI, err = tmgimap.FromBytes(id[1:7])
	if err != nil || id[0]&hasTMGI == 0 {
		return seid, s, errIncorrect(mbsSessionIdentifier)
	}
	if flow, err := control.payload(areaSessionID, 2); err == nil {
		s.Flow = binary.BigEndian.Uint16(flow)
	}
	s.Ingress6, err = m.Ingress6()
	if err != nil {
		return seid, s, err
	}
	s.Ingress, s.Rules, err = m.readRules(ie.CreatePDR)
	return seid, s, err
}

func (m *Message) senderSEID() (uint64, error) {
	b, err := m.elements.payload(ie.FSEID, 9)
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(b[1:]), nil
}

// Established returns the response that accepts a session.
func (n Node) Established(request *Message, controllerSEID, ownSEID uint64, ingress netip.AddrPort) *Message {
	response := n.Respond(request, controllerSEID, nil)
	pdr := ie.NewCreatedPDR(ie.NewPDRID(ruleID), ingressTunnel(ingress))
	response.elements = append(response.elements, n.fseid(ownSEID), pdr)
	return response
}

// Created reads an accepting Session Establishment Response.
func (m *Message) Created() (seid uint64, ingress netip.AddrPort, err error) {
	seid, err = m.senderSEID()
	if err != nil {
		return 0, ingress, err
	}
	pdr, err := m.elements.group(ie.CreatedPDR)
	if err != nil {
		return 0, ingress, err
	}
	ingress, err = readIngressTunnel(pdr)
	if err == nil && !ingress.IsValid() {
		err = errIncorrect(LocalIngressTunnel)
	}
	return seid, ingress, err
}

// Modify returns a Session Modification Request that replaces the rules whole,
// so that its result does not depend on what the session was before.
func Modify(seid uint64, s Session) *Message {
	qer, qerID := s.newQER()
	pdr := elements{ie.NewPDRID(ruleID), newPDI(s), ie.NewFARID(ruleID)}
	pdr = append(pdr, qerID...)

	members := elements{ie.NewRemoveFAR(ie.NewFARID(ruleID))}
	if qer != nil {
		members = append(members, ie.NewRemoveQER(ie.NewQERID(ruleID)))
	}
	members = append(members, newFAR(s.Rules))
	members = append(members, qer...)
	members = append(members, ie.NewUpdatePDR(pdr...))
	return &Message{Type: message.MsgTypeSessionModificationRequest, SEID: seid, elements: members}
}

// Modification reads a Session Modification Request.
func (m *Message) Modification() (netip.AddrPort, Rules, error) { return m.readRules(ie.UpdatePDR) }

// Delete returns a Session Deletion Request.
func Delete(seid uint64) *Message {
	return &Message{Type: message.MsgTypeSessionDeletionRequest, SEID: seid}
}

func (m *Message) readRules(pdrKind uint16) (ingress netip.AddrPort, r Rules, err error) {
	for _, kind := range []uint16{pdrKind, ie.CreateFAR, ie.CreateQER} {
		if len(m.elements.all(kind)) > 1 {
			return ingress, r, Reject(ie.CauseServiceNotSupported, kind, "a session has one rule of each kind")
		}
	}

	pdr, err := m.elements.group(pdrKind)
	if err != nil {
		return ingress, r, err
	}
	ingress, r.Senders, err = readPDI(pdr)
	if err != nil {
		return ingress, r, err
	}

	far, err := m.elements.group(ie.CreateFAR)
	if err != nil {
		return ingress, r, err
	}
	if err := r.readFAR(far); err != nil {
		return ingress, r, err
	}
	err = r.readQER(m.elements, pdr)
	return ingress, r, err
}
