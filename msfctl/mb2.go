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

// mb2Tool holds the flags of the commands in which msfctl acts as an AS.
type mb2Tool struct {
	*tool
	connect     string
	originHost  string
	originRealm string
	destination diameter.Identity
	localAddr   netip.Addr
}

func (t *tool) mb2Command() *cobra.Command {
	m := &mb2Tool{tool: t}
	cmd := parentCommand("mb2", "Act as an AS, to commission a site without one")
	cmd.Long = "These commands speak MB2 as an application server (AS) does. Give msfctl a peer of its own in\n" +
		"diameter.peers: under the name of a real AS, it would receive that server's notifications.\n" +
		"What msfctl allocates stays after it exits, until it is released or expires."

	flags := cmd.PersistentFlags()
	addFlagWithEnv(flags, &m.connect, "connect", "tcp://127.0.0.1:3868",
		"the `ADDRESS` of msfc or a Diameter agent, with tcp://, tls:// or sctp://")
	addFlagWithEnv(flags, &m.originHost, "origin-host", "", "msfctl's own Diameter `HOST` name")
	addFlagWithEnv(flags, &m.originRealm, "origin-realm", "",
		"msfctl's own `REALM`, by default its host name without the first label")
	flags.Var(parsedValue(&m.destination.Host, config.HostName), "destination-host",
		"the `HOST` name of an msfc behind an agent")
	flags.Var(parsedValue(&m.destination.Realm, config.HostName), "destination-realm",
		"the `REALM` of an msfc behind an agent, by default the agent's")
	flags.Var(parsedValue(&m.localAddr, config.Addr), "from",
		"the local `ADDRESS` for media, and for a tcp:// connection")

	cmd.AddCommand(m.allocateCommand(), m.activateCommand(), m.modifyCommand(), m.deactivateCommand(),
		m.releaseCommand(), m.sendCommand())
	return cmd
}

// clientOptions validates the flags. The options have no Restart-Counter, because a changed counter
// would make msfc release all the TMGIs of the peer.
func (m *mb2Tool) clientOptions(cmd *cobra.Command) (options mb2.ClientOptions, endpoint diameter.Endpoint, err error) {
	if m.originHost == "" {
		return options, endpoint, errors.New(
			"--origin-host is missing; give the name that msfctl has in diameter.peers")
	}
	options = mb2.ClientOptions{
		DestinationHost:  m.destination.Host,
		DestinationRealm: m.destination.Realm,
		Features:         mb2.FeatureCellList | mb2.FeatureFEC | mb2.FeatureROHC | mb2.FeatureIPv4v6,
		Notify:           func(n mb2.Notification) { printNotification(cmd, n) },
	}
	options.Host, err = config.HostName(m.originHost)
	if err != nil {
		return options, endpoint, fmt.Errorf("--origin-host: %w", err)
	}
	options.Realm, err = realmOf(options.Host, m.originRealm)
	if err != nil {
		return options, endpoint, fmt.Errorf("--origin-realm: %w", err)
	}

	endpoint, err = diameter.ParseEndpoint(m.connect)
	if err != nil {
		return options, endpoint, fmt.Errorf("--connect: %w", err)
	}
	if m.localAddr.IsValid() && endpoint.Transport != diameter.TCP {
		return options, endpoint, errors.New("--from works only with tcp://")
	}
	if endpoint.Transport == diameter.TLS {
		options.TLS, err = m.readTLS()
	}
	return options, endpoint, err
}

// printNotification shows a notification. The client acknowledges it, so it will not be sent again.
func printNotification(cmd *cobra.Command, n mb2.Notification) {
	for _, e := range n.Events {
		cmd.PrintErrf("notification: flow %d of %s: %s\n", e.Flow, e.TMGI, e.Event)
	}
	for _, tmgi := range n.Expired {
		cmd.PrintErrf("notification: %s has expired\n", tmgi)
	}
}

// mb2Action is the work of a command that needs a Diameter connection.
type mb2Action func(context.Context, *cobra.Command, *mb2.Client) error

// withMB2 returns a RunE that connects, calls run, and disconnects.
func (m *mb2Tool) withMB2(run mb2Action) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		options, endpoint, err := m.clientOptions(cmd)
		if err != nil {
			return err
		}
		action := daemon.Action(func(cmd *cobra.Command) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), m.timeout)
			defer cancel()
			c, err := m.dial(ctx, endpoint, options)
			if err != nil {
				return m.explain(endpoint, err)
			}
			runErr := run(ctx, cmd, c)
			closeErr := c.Close()
			return m.explain(endpoint, errors.Join(runErr, closeErr))
		})
		return action(cmd, args)
	}
}

func (m *mb2Tool) dial(
	ctx context.Context, endpoint diameter.Endpoint, options mb2.ClientOptions,
) (*mb2.Client, error) {
	if !m.localAddr.IsValid() {
		return mb2.Dial(ctx, endpoint.String(), options)
	}
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(m.localAddr, 0))}
	address := net.JoinHostPort(endpoint.Host, strconv.Itoa(int(endpoint.Port)))
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	return mb2.NewClient(ctx, conn, options)
}

// explain adds the endpoint, and advice for the common causes, to an error. It returns nil for nil.
func (m *mb2Tool) explain(endpoint diameter.Endpoint, err error) error {
	if err == nil {
		return nil
	}
	text := strings.TrimPrefix(err.Error(), "mb2: ")
	refusal, refused := errors.AsType[*mb2.DiameterError](err)
	switch {
	case refused && len(refusal.Redirects) > 0:
		// The redirect is not followed, so that the operator knows which msfc has been tested.
		text = fmt.Sprintf("Diameter result %d: %s; try --connect %s", refusal.Code, refusal.Message,
			connectAddress(refusal.Redirects[0]))
	case refused && refusal.Code == diameter.UnknownPeer:
		text += fmt.Sprintf("; is %s in diameter.peers, and do that peer's from and tls allow this connection? "+
			"The log of msfc gives the reason", m.originHost)
	case errors.Is(err, context.DeadlineExceeded):
		text += "; see --timeout"
	}
	return fmt.Errorf("%s: %s", endpoint, escapeControls(text))
}

// connectAddress converts a DiameterURI (RFC 6733 section 4.3.1) to the form that --connect takes.
func connectAddress(uri string) string {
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

// realmOf returns the realm that was given, or else the domain of the host.
func realmOf(host, given string) (string, error) {
	if given != "" {
		return config.HostName(given)
	}
	_, domain, found := strings.Cut(host, ".")
	if !found {
		return "", fmt.Errorf("is needed, since %s has no domain", host)
	}
	return domain, nil
}
