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
	// A controller that has lost its association goes on polling until it notices, and shows the refusal itself.
	if err != nil && !request.IsPoll() {
		t.log.Warn("PFCP request refused", "controller", from, "type", request.Type, "why", err)
	}
	if response == nil {
		response = t.endpoint.Self().Respond(request, seid, err)
	}
	return response
}

// dispatch serves a request. It returns a response only if that needs more than a cause.
func (t *Table) dispatch(
	from netip.AddrPort, request *pfcp.Message,
) (response *pfcp.Message, controllerSEID uint64, err error) {
	if request.Type == message.MsgTypeAssociationSetupRequest {
		response, err = t.associate(from, request)
		return response, 0, err
	}
	c := t.findCluster(func(c *cluster) bool { return c.associated == from })
	if c == nil {
		return nil, 0, pfcp.NoAssociation()
	}

	switch request.Type {
	case message.MsgTypeSessionEstablishmentRequest:
		return t.establish(c, request)
	case message.MsgTypeSessionModificationRequest, message.MsgTypeSessionDeletionRequest:
		s := c.byLocalSEID[request.SEID]
		if s == nil {
			return nil, 0, pfcp.Reject(ie.CauseSessionContextNotFound, 0, "no such session")
		}
		response, err = t.serveSessionRequest(s, request)
		return response, s.SEID, err
	default:
		response, err = t.serveNodeRequest(c, request)
		return response, 0, err
	}
}

func (t *Table) serveSessionRequest(s *session, request *pfcp.Message) (*pfcp.Message, error) {
	switch {
	case request.Type == message.MsgTypeSessionDeletionRequest:
		return t.delete(s, request)
	case request.AsksUsage():
		return t.endpoint.Self().ReportUsage(request, s.SEID, t.usage(s)), nil
	default:
		return t.modify(s, request)
	}
}

func (t *Table) serveNodeRequest(c *cluster, request *pfcp.Message) (*pfcp.Message, error) {
	switch {
	case request.AsksCapture():
		return t.serveCapture(c, request)
	case request.IsPoll():
		return t.poll(c, request)
	case request.AsksTotals():
		totals, err := t.totals()
		if err != nil {
			return nil, err
		}
		return t.endpoint.Self().ReportTotals(request, totals), nil
	case request.Type == message.MsgTypeSessionSetDeletionRequest && request.IsSweep():
		return nil, t.sweep(c)
	case request.Type == message.MsgTypeAssociationReleaseRequest:
		return nil, t.releaseAssociation(c)
	default:
		return nil, pfcp.Reject(ie.CauseServiceNotSupported, 0, "not part of the profile")
	}
}

func noResources(why string) error {
	return pfcp.Reject(ie.CauseNoResourcesAvailable, 0, why)
}

func badIngress(why string) error {
	return pfcp.Reject(ie.CauseRuleCreationModificationFailure, pfcp.LocalIngressTunnel, why)
}

func badLegs(why string) error {
	return pfcp.Reject(ie.CauseRuleCreationModificationFailure, ie.CreateFAR, why)
}
