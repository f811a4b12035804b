package mb2

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
)

// maxNotifications is how many may wait for [ClientOptions.Notify]. The BM-SC is
// told that the client is too busy for more.
const maxNotifications = 64

// ClientOptions configures a [Client].
type ClientOptions struct {
	// Host and Realm are the AS's Diameter identity. Both are required.
	Host, Realm string
	// DestinationHost and DestinationRealm name the BM-SC behind an agent. By
	// default no host is named, and the realm is the neighbour's.
	DestinationHost, DestinationRealm string
	// Features and RestartCounter go into each request that has none of its own.
	// The counter is in the CER too, and serves as the Origin-State-Id. Raise it only when the AS has lost its
	// state, since the BM-SC then releases all that the AS held.
	Features       Features
	RestartCounter *uint32
	// Restarts, if set, learns what the BM-SC says of its restarts.
	Restarts *RestartDetector
	// Notify, if set, gets each notification in turn, and must not call Close. A
	// notification is acknowledged when Notify returns, and may be repeated if that
	// acknowledgement is lost.
	Notify func(Notification)
	// TLS is for tls:// addresses. The server's certificate must name its Origin-Host.
	TLS *tls.Config
}

// Client is an AS's connection to a BM-SC. It is safe for concurrent use. It does
// not reconnect: dial again when it is done, and the TMGIs will still be there.
type Client struct {
	options    ClientOptions
	local      *diameter.Local
	conn       *diameter.Conn
	goroutines sync.WaitGroup
}

// Dial connects to an address such as tcp://192.0.2.1:3868. The other schemes are
// tls and sctp.
func Dial(ctx context.Context, address string, options ClientOptions) (*Client, error) {
	endpoint, err := diameter.ParseEndpoint(address)
	if err != nil {
		return nil, fmt.Errorf("mb2: %w", err)
	}
	transport, err := endpoint.Dial(ctx, options.TLS)
	if err != nil {
		return nil, fmt.Errorf("mb2: %w", err)
	}
	return NewClient(ctx, transport, options)
}

// NewClient exchanges capabilities on a connection, and owns it from then on.
func NewClient(ctx context.Context, transport net.Conn, options ClientOptions) (*Client, error) {
	if options.Host == "" || options.Realm == "" {
		closeErr := transport.Close()
		return nil, errors.Join(errors.New("mb2: the client needs a Host and a Realm"), closeErr)
	}
	self := diameter.Identity{Host: options.Host, Realm: options.Realm}
	var stateID uint32
	if options.RestartCounter != nil {
		stateID = *options.RestartCounter
	}
	local := diameter.NewLocal(self, ApplicationID, stateID)

	notifications := make(chan *diameter.Message, maxNotifications)
	enqueue := func(conn *diameter.Conn, m *diameter.Message) {
		select {
		case notifications <- m:
		default:
			conn.Answer(m, &diameter.Error{Code: diameter.TooBusy}, nil)
		}
	}
	answer := NotificationAnswer{RestartCounter: options.RestartCounter}
	refusalBody, _ := answer.MarshalBinary() // A counter cannot be invalid.
	conn, err := diameter.Initiate(ctx, transport, &diameter.Settings{
		Local:      local,
		MaxMessage: diameter.MaxLength,
		Watchdog:   30 * time.Second,
		Handle:     enqueue,

		RefusalBodies:      map[uint32][]byte{CommandNotification: refusalBody},
		RestartCounter:     options.RestartCounter,
		RestartInfoChanged: options.Restarts.noteNeighbour,
	})
	if err != nil {
		return nil, exportError(err)
	}
	options.Restarts.noteNeighbour(conn)

	c := &Client{options: options, local: local, conn: conn}
	c.goroutines.Go(func() {
		defer close(notifications)
		_ = c.conn.Serve() // Err returns it.
	})
	c.goroutines.Go(func() {
		for m := range notifications {
			body, err := c.handleNotification(m)
			c.conn.Answer(m, err, body)
		}
	})
	return c, nil
}

func (c *Client) handleNotification(m *diameter.Message) ([]byte, error) {
	if m.Command() != CommandNotification {
		return nil, diameter.Errorf(diameter.CommandUnsupported, "an AS does not take command %d", m.Command())
	}
	var n Notification
	if err := n.UnmarshalBinary(m.Body); err != nil {
		return nil, err
	}
	c.options.Restarts.noteMessage(c.conn, m)
	if c.options.Notify != nil {
		c.options.Notify(n)
	}
	answer := NotificationAnswer{RestartCounter: c.options.RestartCounter}
	return answer.MarshalBinary()
}

// exportError turns a refusal into the exported type.
func exportError(err error) error {
	if refusal, ok := errors.AsType[*diameter.Error](err); ok {
		err = &DiameterError{Code: refusal.Code, Message: refusal.Text, Redirects: refusal.Redirects}
	}
	return fmt.Errorf("mb2: %w", err)
}

// Do sends a request and returns its answer. The error wraps a [*DiameterError] if
// the request was refused whole.
func (c *Client) Do(ctx context.Context, r Request) (*Answer, error) {
	r.Features = cmp.Or(r.Features, &c.options.Features)
	r.RestartCounter = cmp.Or(r.RestartCounter, c.options.RestartCounter)
	body, err := r.MarshalBinary()
	if err != nil {
		return nil, err
	}

	realm := cmp.Or(c.options.DestinationRealm, c.conn.Peer.Realm)
	to := diameter.Identity{Host: c.options.DestinationHost, Realm: realm}
	m, err := c.conn.Request(ctx, c.local.Request(CommandAction, to, diameter.DefaultPriority, body))
	if err != nil {
		return nil, exportError(err)
	}
	c.options.Restarts.noteMessage(c.conn, m)
	if _, err := m.Result(); err != nil {
		return nil, exportError(err)
	}

	var answer Answer
	if err := answer.UnmarshalBinary(m.Body); err != nil {
		return nil, fmt.Errorf("mb2: malformed answer: %w", err)
	}
	lacksAllocation := r.Allocation != nil && answer.Allocation == nil
	if len(answer.Bearers) != len(r.Bearers) || lacksAllocation {
		return nil, errors.New("mb2: the answer does not cover the request")
	}
	return &answer, nil
}

// Done is closed when the connection has ended.
func (c *Client) Done() <-chan struct{} { return c.conn.Done() }

// Err returns why the connection has ended, or nil.
func (c *Client) Err() error { return c.conn.Err() }

// Close ends the connection in good order. The AS keeps its TMGIs, and its bearers go on.
func (c *Client) Close() error {
	c.conn.Disconnect()
	c.goroutines.Wait()
	return nil
}
