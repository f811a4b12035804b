package sipnode

import (
	"errors"
	"fmt"
	"net/http"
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

// answer is for a request from a trusted host.
func (n *Node) answer(request *sip.Request, handle func(Incoming) *Refusal) *sip.Response {
	in, refusal := n.read(request)
	if refusal == nil && request.Method != sip.OPTIONS {
		refusal = handle(in)
	}
	if refusal != nil {
		n.options.Log.Warn("SIP request refused",
			"from", request.Source(), "status", refusal.Status, "why", refusal.Warning)
	}
	return respond(request, refusal)
}

func headerValues(request *sip.Request, name string) (all []string) {
	for _, header := range request.GetHeaders(name) {
		all = append(all, header.Value())
	}
	return all
}

func (n *Node) read(request *sip.Request) (Incoming, *Refusal) {
	in := Incoming{MCPTT: assertsMCPTT(request)}
	for _, value := range headerValues(request, "P-Asserted-Identity") {
		in.Identities = append(in.Identities, uri.InHeader(value)...)
	}

	var refusal *Refusal
	switch request.Method {
	case sip.OPTIONS:
		return in, nil
	case sip.REGISTER:
		refusal = readRegister(request, &in)
	case sip.MESSAGE:
		in.Body, refusal = n.readBody(request)
	default:
		refusal = &Refusal{Status: http.StatusMethodNotAllowed, Warning: "call control is not served here"}
	}
	return in, refusal
}

func assertsMCPTT(request *sip.Request) bool {
	services := strings.Join(headerValues(request, "P-Asserted-Service"), ",")
	for service := range strings.SplitSeq(services, ",") {
		if strings.EqualFold(strings.TrimSpace(service), body.Service) {
			return true
		}
	}
	return false
}

func (n *Node) readBody(request *sip.Request) (*body.Body, *Refusal) {
	unpacked, refusal := unpackedBody(request)
	if refusal != nil {
		return nil, refusal
	}
	contentType := strings.Join(headerValues(request, "Content-Type"), ",")
	content, err := body.Parse(contentType, unpacked, n.options.Home)
	switch {
	case errors.Is(err, body.ErrUnsupported):
		return nil, &Refusal{Status: Unsupported, Warning: err.Error()}
	case err != nil:
		return nil, &Refusal{Status: BadRequest, Warning: err.Error()}
	}
	return content, nil
}

func accept(request *sip.Request) *sip.Response {
	response := sip.NewResponseFromRequest(request, sip.StatusOK, "OK", nil)
	if request.Method == sip.OPTIONS {
		response.AppendHeader(sip.NewHeader("Allow", methods))
		response.AppendHeader(sip.NewHeader("Accept-Encoding", encodings))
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
	switch r.Status {
	case NotAcceptable:
		reason = "Not Acceptable Here"
	case messageTooLarge:
		reason = "Message Too Large"
	}
	response := sip.NewResponseFromRequest(request, r.Status, reason, nil)
	text := strings.Map(safeInQuotes, r.Warning)
	response.AppendHeader(sip.NewHeader("Warning", fmt.Sprintf(`399 msfmcx "%.*s"`, maxWarning, text)))

	switch r.Status {
	case Unsupported:
		types := []string{"multipart/mixed", usage.TypeMBMS, usage.TypeMBS, location.MediaType}
		response.AppendHeader(sip.NewHeader("Accept", strings.Join(types, ", ")))
		response.AppendHeader(sip.NewHeader("Accept-Encoding", encodings))
	case http.StatusMethodNotAllowed:
		response.AppendHeader(sip.NewHeader("Allow", methods))
	}
	return response
}

// safeInQuotes replaces a character that could end a quoted string or a line, since a warning may
// quote the request.
func safeInQuotes(r rune) rune {
	printable := r >= ' ' && r <= '~'
	if !printable || r == '"' || r == '\\' {
		return '\''
	}
	return r
}
