package sipnode

import (
	"crypto/rand"

	"github.com/emiago/sipgo/sip"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/uri"
)

func parseURI(text string) (sip.Uri, error) {
	if _, err := uri.Parse(text); err != nil {
		return sip.Uri{}, err
	}
	var parsed sip.Uri
	err := sip.ParseUri(text, &parsed)
	return parsed, err
}

// request has all but the Via, which each transaction adds (RFC 3261 8.1.1).
func (m Outgoing) request() (*sip.Request, error) {
	from, err := parseURI(m.From)
	if err != nil {
		return nil, err
	}
	to, err := parseURI(m.To)
	if err != nil {
		return nil, err
	}

	request := sip.NewRequest(sip.MESSAGE, to)
	if m.Body == nil {
		request = sip.NewRequest(sip.REGISTER, sip.Uri{Scheme: to.Scheme, Host: to.Host})
	}
	addHeader := func(name, value string) { request.AppendHeader(sip.NewHeader(name, value)) }
	tag := sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(16)}}
	request.AppendHeader(&sip.FromHeader{Address: from, Params: tag})
	request.AppendHeader(&sip.ToHeader{Address: to})
	request.AppendHeader(new(sip.CallIDHeader(rand.Text())))
	request.AppendHeader(&sip.CSeqHeader{SeqNo: 1, MethodName: request.Method})
	request.AppendHeader(new(sip.MaxForwardsHeader(70)))
	if m.Assert {
		addHeader("P-Asserted-Identity", "<"+m.From+">")
	}

	if m.Body == nil {
		request.AppendHeader(&sip.ContactHeader{Address: from})
		if m.Deregister {
			addHeader("Expires", "0")
		}
		request.SetBody(nil) // This adds the Content-Length.
		return request, nil
	}

	contentType, content, err := m.Body.Marshal()
	if err != nil {
		return nil, err
	}
	if m.Assert {
		addHeader("P-Asserted-Service", body.Service)
	}
	if m.Prefer {
		addHeader("P-Preferred-Identity", "<"+m.From+">")
		addHeader("P-Preferred-Service", body.Service)
	}
	addHeader("Accept-Contact", body.AcceptContact)
	if m.Body.Location != nil && m.Body.Location.Report != nil {
		addHeader("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit") // TS 24.379 13.3.4.2
	}
	addHeader("Content-Type", contentType)
	request.SetBody(content)
	return request, nil
}
