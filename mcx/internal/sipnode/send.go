package sipnode

import (
	"cmp"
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

// Send sends a request and waits for its answer. Any but success is a [*Refusal].
func (n *Node) Send(ctx context.Context, m Outgoing) error {
	request, err := m.request()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if m.Next.Transport == UDP && len(request.String()) > maxDatagram {
		// The same clause has it go by UDP after all, if the peer has no TCP.
		if err := n.exchange(ctx, request.Clone(), Hop{TCP, m.Next.Host, m.Next.Port}); !errors.Is(err, syscall.ECONNREFUSED) {
			return err
		}
	}
	return n.exchange(ctx, request, m.Next)
}

func (n *Node) exchange(ctx context.Context, request *sip.Request, next Hop) error {
	request.SetTransport(strings.ToUpper(next.Transport))
	request.SetDestination(next.address())
	if next.Transport == UDP {
		request.Laddr.IP = n.localIP(n.o.Listen[0])
		if n.udp != nil {
			at := n.udp.LocalAddr().(*net.UDPAddr)
			request.Laddr = sip.Addr{IP: at.IP, Port: at.Port}
		}
	}
	response, err := n.client.Do(ctx, request)
	switch {
	case err != nil || response == nil:
		return fmt.Errorf("%s: %w", next, cmp.Or(err, net.ErrClosed))
	case response.IsSuccess():
		return nil
	case response.GetHeader("Warning") != nil:
		return &Refusal{response.StatusCode, response.GetHeader("Warning").Value()}
	}
	return &Refusal{response.StatusCode, response.Reason}
}

func parseURI(text string) (u sip.Uri, err error) {
	if _, err = uri.Parse(text); err == nil {
		err = sip.ParseUri(text, &u)
	}
	return u, err
}

func (m Outgoing) request() (*sip.Request, error) {
	from, badFrom := parseURI(m.From)
	to, badTo := parseURI(m.To)
	if err := cmp.Or(badFrom, badTo); err != nil {
		return nil, err
	}
	request := sip.NewRequest(sip.MESSAGE, to)
	add := func(wanted bool, name, value string) {
		if wanted {
			request.AppendHeader(sip.NewHeader(name, value))
		}
	}
	request.AppendHeader(&sip.FromHeader{Address: from, Params: sip.HeaderParams{{K: "tag", V: sip.GenerateTagN(16)}}})
	request.AppendHeader(&sip.ToHeader{Address: to})
	add(m.Assert, "P-Asserted-Identity", "<"+m.From+">")
	if m.Body == nil {
		request.Method = sip.REGISTER
		request.Recipient = sip.Uri{Scheme: to.Scheme, Host: to.Host}
		request.AppendHeader(&sip.ContactHeader{Address: from})
		add(m.Leave, "Expires", "0")
		return request, nil
	}
	contentType, content, err := m.Body.Marshal()
	add(m.Assert, "P-Asserted-Service", body.Service)
	add(m.Prefer, "P-Preferred-Identity", "<"+m.From+">")
	add(m.Prefer, "P-Preferred-Service", body.Service)
	add(true, "Accept-Contact", body.AcceptContact)
	add(true, "Content-Type", contentType)
	request.SetBody(content)
	return request, err
}
