package sessions

import (
	"net/netip"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/internal/pfcp"
)

// Handle is a [pfcp.Handler].
func (t *Table) Handle(from netip.AddrPort, request *pfcp.Message) *pfcp.Message {
	response, seid, err := t.dispatch(from, request)
	if err != nil {
		t.log.Warn("PFCP request refused", "controller", from, "type", request.Type, "why", err)
	}
	if response == nil {
		response = t.endpoint.Self().Respond(request, seid, err)
	}
	return response
}

// dispatch returns a response only if a plain one will not do.
func (t *Table) dispatch(from netip.AddrPort, request *pfcp.Message) (response *pfcp.Message, theirSEID uint64, err error) {
	c := t.find(func(c *cluster) bool { return c.holder == from })
	switch {
	case request.Type == message.MsgTypeAssociationSetupRequest:
		response, err = t.associate(from, request)
		return response, 0, err
	case c == nil:
		return nil, 0, pfcp.NoAssociation()
	case request.Type == message.MsgTypeSessionEstablishmentRequest:
		return t.establish(c, request)
	case request.Type == message.MsgTypeSessionModificationRequest, request.Type == message.MsgTypeSessionDeletionRequest:
		s := c.byOurs[request.SEID]
		switch {
		case s == nil:
			return nil, 0, pfcp.Reject(ie.CauseSessionContextNotFound, 0, "no such session")
		case request.Type == message.MsgTypeSessionDeletionRequest:
			return nil, s.SEID, t.remove(s)
		case request.AsksUsage():
			return t.endpoint.Self().ReportUsage(request, s.SEID, t.usage(s)), s.SEID, nil
		default:
			return nil, s.SEID, t.modify(s, request)
		}
	case request.AsksTotals():
		totals, err := t.totals()
		if err != nil {
			return nil, 0, err
		}
		return t.endpoint.Self().ReportTotals(request, totals), 0, nil
	case request.Type == message.MsgTypeSessionSetDeletionRequest && request.IsSweep():
		return nil, 0, t.sweep(c)
	case request.Type == message.MsgTypeAssociationReleaseRequest:
		c.retainAll()
		if err = t.sweep(c); err == nil {
			t.dismiss(c, from)
		}
		return nil, 0, err
	}
	return nil, 0, pfcp.Reject(ie.CauseServiceNotSupported, 0, "not part of the profile")
}
