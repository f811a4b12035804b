package sipnode

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"

	"github.com/emiago/sipgo/sip"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/uri"
)

// maxDatagram is the longest request that goes by UDP first (RFC 3261 18.1.1), less
// room for the headers that sipgo adds.
const maxDatagram = 1300 - 200

// Send sends a request and waits for its answer. Any answer but success is a [*Refusal].
func (n *Node) Send(ctx context.Context, m Outgoing) error {
	request, err := m.request()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if m.Next.Transport == UDP && len(request.String()) > maxDatagram {
		// The same clause has it go by UDP after all, if the peer has no TCP.
		overTCP := Hop{Transport: TCP, Host: m.Next.Host, Port: m.Next.Port}
		err := n.exchange(ctx, request.Clone(), overTCP)
		if !errors.Is(err, syscall.ECONNREFUSED) {
			return err
		}
	}
	return n.exchange(ctx, request, m.Next)
}

func (n *Node) exchange(ctx context.Context, request *sip.Request, next Hop) error {
	request.SetTransport(strings.ToUpper(next.Transport))
	request.SetDestination(next.address())
	if next.Transport == UDP {
		request.Laddr.IP = n.localIP()
		if n.udp != nil {
			at := n.udp.LocalAddr().(*net.UDPAddr)
			request.Laddr = sip.Addr{IP: at.IP, Port: at.Port}
		}
	}

	response, err := n.client.Do(ctx, request)
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", next, err)
	case response == nil:
		return fmt.Errorf("%s: %w", next, net.ErrClosed)
	case response.IsSuccess():
		return nil
	}
	warning := response.GetHeader("Warning")
	if warning == nil {
		return &Refusal{Status: response.StatusCode, Warning: response.Reason}
	}
	return &Refusal{Status: response.StatusCode, Warning: warning.Value()}
}

func parseURI(text string) (sip.Uri, error) {
	if _, err := uri.Parse(text); err != nil {
		return sip.Uri{}, err
	}
	var parsed sip.Uri
	err := sip.ParseUri(text, &parsed)
	return parsed, err
}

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
	addHeader := func(name, value string) { request.AppendHeader(sip.NewHeader(name, value)) }
	tag := sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(16)}}
	request.AppendHeader(&sip.FromHeader{Address: from, Params: tag})
	request.AppendHeader(&sip.ToHeader{Address: to})
	if m.Assert {
		addHeader("P-Asserted-Identity", "<"+m.From+">")
	}

	if m.Body == nil {
		request.Method = sip.REGISTER
		request.Recipient = sip.Uri{Scheme: to.Scheme, Host: to.Host}
		request.AppendHeader(&sip.ContactHeader{Address: from})
		if m.Deregister {
			addHeader("Expires", "0")
		}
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
	addHeader("Content-Type", contentType)
	request.SetBody(content)
	return request, nil
}
