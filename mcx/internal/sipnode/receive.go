package sipnode

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
)

const (
	maxWarning = 200
	methods    = "MESSAGE, OPTIONS, REGISTER"
)

func (n *Node) answer(request *sip.Request, handle func(Incoming) *Refusal) *sip.Response {
	if !n.door.trusts(request.Source()) {
		return n.door.refuse(request)
	}
	in, refusal := n.read(request)
	if refusal == nil && request.Method != sip.OPTIONS {
		refusal = handle(in)
	}
	if refusal != nil {
		n.o.Log.Warn("SIP request refused", "from", request.Source(), "status", refusal.Status, "why", refusal.Why)
	}
	return respond(request, refusal)
}

func values(request *sip.Request, name string) (all []string) {
	for _, header := range request.GetHeaders(name) {
		all = append(all, header.Value())
	}
	return all
}

func (n *Node) read(request *sip.Request) (in Incoming, _ *Refusal) {
	for _, value := range values(request, "P-Asserted-Identity") {
		in.Identities = append(in.Identities, uri.InHeader(value)...)
	}
	for service := range strings.SplitSeq(strings.Join(values(request, "P-Asserted-Service"), ","), ",") {
		in.MCPTT = in.MCPTT || strings.EqualFold(strings.TrimSpace(service), body.Service)
	}
	switch request.Method {
	case sip.OPTIONS:
		return in, nil
	case sip.REGISTER:
		if request.To() == nil {
			return in, &Refusal{BadRequest, "there is no To header"}
		}
		expires := strings.Join(values(request, "Expires"), "")
		contact := request.Contact()
		if contact != nil {
			for _, param := range contact.Params {
				if strings.EqualFold(param.K, "expires") {
					expires = param.V
				}
			}
		}
		seconds, err := strconv.Atoi(strings.TrimSpace(expires))
		in.Registered = request.To().Address.String()
		in.Leave = err == nil && seconds == 0
		return in, nil
	case sip.MESSAGE:
	default:
		return in, &Refusal{http.StatusMethodNotAllowed, "call control is not served here"}
	}
	var err error
	in.Body, err = body.Parse(strings.Join(values(request, "Content-Type"), ","), request.Body(), n.o.Home)
	switch {
	case errors.Is(err, body.ErrUnsupported):
		return in, &Refusal{Unsupported, err.Error()}
	case err != nil:
		return in, &Refusal{BadRequest, err.Error()}
	}
	return in, nil
}

func accept(request *sip.Request) *sip.Response {
	response := sip.NewResponseFromRequest(request, sip.StatusOK, "OK", nil)
	if request.Method == sip.OPTIONS {
		response.AppendHeader(sip.NewHeader("Allow", methods))
	}
	// A registrar says what it has granted (RFC 3261 10.3).
	if request.Method == sip.REGISTER {
		sip.CopyHeaders("Contact", request, response)
		sip.CopyHeaders("Expires", request, response)
	}
	return response
}

func respond(request *sip.Request, r *Refusal) *sip.Response {
	if r == nil {
		return accept(request)
	}
	reason := http.StatusText(r.Status)
	if r.Status == NotAcceptable {
		reason = "Not Acceptable Here"
	}
	response := sip.NewResponseFromRequest(request, r.Status, reason, nil)
	// The text may quote the request, so it is kept from ending its quotes or its line.
	why := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '"' || r == '\\' {
			return '\''
		}
		return r
	}, r.Why)
	response.AppendHeader(sip.NewHeader("Warning", fmt.Sprintf(`399 msfmcx "%.*s"`, maxWarning, why)))
	switch r.Status {
	case Unsupported:
		response.AppendHeader(sip.NewHeader("Accept", strings.Join([]string{"multipart/mixed", usage.TypeMBMS, usage.TypeMBS, location.MediaType}, ", ")))
	case http.StatusMethodNotAllowed:
		response.AppendHeader(sip.NewHeader("Allow", methods))
	}
	return response
}
