package msfctl

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// server is msfctl as an AS.
type server struct {
	*tool
	connect, host, realm string
	to                   diameter.Identity
	from                 netip.Addr
}

func (t *tool) mb2() *cobra.Command {
	s := &server{tool: t}
	cmd := group("mb2", "Act as an AS, to commission a site without one")
	cmd.Long = "These commands speak MB2 as an AS does. Give msfctl a peer of its own in diameter.peers:\n" +
		"under the name of a real AS, it would take that one's notifications.\n" +
		"What it allocates stays when it exits, until it is released or expires."
	flags := cmd.PersistentFlags()
	fromEnvironment(flags, &s.connect, "connect", "tcp://127.0.0.1:3868", "the `ADDRESS` of msfc or an agent, with tcp://, tls:// or sctp://")
	fromEnvironment(flags, &s.host, "origin-host", "", "the `HOST` to speak as")
	fromEnvironment(flags, &s.realm, "origin-realm", "", "its `REALM`, by default the host without its first label")
	flags.Var(parsed(&s.to.Host, config.HostName), "destination-host", "the `HOST` of an msfc behind an agent")
	flags.Var(parsed(&s.to.Realm, config.HostName), "destination-realm", "its `REALM`, by default the agent's")
	flags.Var(parsed(&s.from, config.Addr), "from", "the local `ADDRESS` of media, and of a tcp:// connection")
	cmd.AddCommand(s.allocate(), s.activate(), s.modify(), s.deactivate(), s.release(), s.send())
	return cmd
}

// options checks the flags. They hold no Restart-Counter, which could cost the peer all its TMGIs.
func (s *server) options(cmd *cobra.Command) (o mb2.ClientOptions, at diameter.Endpoint, err error) {
	if s.host == "" {
		return o, at, errors.New("--origin-host is missing; give the name that msfctl has in diameter.peers")
	}
	o = mb2.ClientOptions{
		DestinationHost: s.to.Host, DestinationRealm: s.to.Realm, Features: mb2.FeatureCellList | mb2.FeatureFEC | mb2.FeatureROHC,
		Notify: func(n mb2.Notification) { report(cmd, n) },
	}
	if o.Host, err = config.HostName(s.host); err != nil {
		return o, at, fmt.Errorf("--origin-host: %w", err)
	}
	if o.Realm, err = realmOf(o.Host, s.realm); err != nil {
		return o, at, fmt.Errorf("--origin-realm: %w", err)
	}
	if at, err = diameter.ParseEndpoint(s.connect); err != nil {
		return o, at, fmt.Errorf("--connect: %w", err)
	}
	if s.from.IsValid() && at.Transport != diameter.TCP {
		return o, at, errors.New("--from goes only with tcp://")
	}
	if at.Transport == diameter.TLS {
		o.TLS, err = s.readTLS()
	}
	return o, at, err
}

// report shows a notification, since it is acknowledged and will not come again.
func report(cmd *cobra.Command, n mb2.Notification) {
	for _, e := range n.Events {
		cmd.PrintErrf("notification: flow %d of %s: %s\n", e.Flow, e.TMGI, e.Event)
	}
	for _, tmgi := range n.Expired {
		cmd.PrintErrf("notification: %s has expired\n", tmgi)
	}
}

// withMB2 adapts work that needs a connection.
func (s *server) withMB2(work func(context.Context, *cobra.Command, *mb2.Client) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		o, at, err := s.options(cmd)
		if err != nil {
			return err
		}
		return daemon.Action(func(cmd *cobra.Command) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), s.timeout)
			defer cancel()
			c, err := s.dial(ctx, at, o)
			if err == nil {
				err = errors.Join(work(ctx, cmd, c), c.Close())
			}
			return s.explain(at, err)
		})(cmd, args)
	}
}

func (s *server) dial(ctx context.Context, at diameter.Endpoint, o mb2.ClientOptions) (*mb2.Client, error) {
	if !s.from.IsValid() {
		return mb2.Dial(ctx, at.String(), o)
	}
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(s.from, 0))}
	conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(at.Host, strconv.Itoa(int(at.Port))))
	if err != nil {
		return nil, err
	}
	return mb2.NewClient(ctx, conn, o)
}

func (s *server) explain(at diameter.Endpoint, err error) error {
	if err == nil {
		return nil
	}
	text := strings.TrimPrefix(err.Error(), "mb2: ")
	refusal, refused := errors.AsType[*mb2.DiameterError](err)
	switch {
	case refused && len(refusal.Redirects) > 0:
		// It is not followed, so that the operator knows which msfc has been tested.
		text = fmt.Sprintf("Diameter result %d: %s; try --connect %s", refusal.Code, refusal.Message, addressOf(refusal.Redirects[0]))
	case refused && refusal.Code == diameter.UnknownPeer:
		text += fmt.Sprintf("; is %s in diameter.peers, with this address in its from, and does its tls fit? The log of msfc says which", s.host)
	case errors.Is(err, context.DeadlineExceeded):
		text += "; see --timeout"
	}
	return fmt.Errorf("%s: %s", at, plain(text))
}

// addressOf words a DiameterURI (RFC 6733 section 4.3.1) as --connect takes it.
func addressOf(uri string) string {
	scheme, rest, _ := strings.Cut(uri, "://")
	host, parameters, _ := strings.Cut(rest, ";")
	switch {
	case scheme == "aaas":
		return "tls://" + host
	case strings.Contains(parameters, "transport=sctp"):
		return "sctp://" + host
	}
	return "tcp://" + host
}

func realmOf(host, given string) (string, error) {
	_, domain, found := strings.Cut(host, ".")
	if given == "" && found {
		return domain, nil
	} else if given == "" {
		return "", fmt.Errorf("is needed, since %s has no domain", host)
	}
	return config.HostName(given)
}
