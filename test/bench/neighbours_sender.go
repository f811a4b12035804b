package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
)

// sender speaks for one AS on a connection that it may share, and with a DRMP. [mb2.Client] does neither.
type sender struct {
	conn  *diameter.Conn
	local *diameter.Local
}

func newSender(conn *diameter.Conn, host string) sender {
	return sender{conn: conn, local: newLocal(host)}
}

func newLocal(host string) *diameter.Local {
	return diameter.NewLocal(diameter.Identity{Host: host, Realm: lab.Realm}, mb2.ApplicationID, 0)
}

// connectAs opens a peer's connection, which lasts as long as the lab.
func connectAs(ctx context.Context, l *lab.Lab, host string) (*diameter.Conn, error) {
	transport, err := l.DialMB2(ctx)
	if err != nil {
		return nil, err
	}
	conn, err := diameter.Initiate(ctx, transport, &diameter.Settings{
		Local:      newLocal(host),
		MaxMessage: diameter.MaxLength,
		Watchdog:   time.Minute,
		Handle:     func(conn *diameter.Conn, m *diameter.Message) { conn.Answer(m, nil, nil) },
	})
	if err != nil {
		return nil, err
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = conn.Serve() }) // If it fails, so do the requests on it.
	l.Defer(func() error {
		defer serving.Wait()
		err := transport.Close()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		return err
	})
	return conn, nil
}

func (s sender) send(ctx context.Context, priority uint8, body []byte) (*diameter.Message, error) {
	request := s.local.Request(mb2.CommandAction, diameter.Identity{Realm: lab.Realm}, priority, body)
	answer, err := s.conn.Request(ctx, request)
	if err != nil {
		return nil, err
	}
	_, err = answer.Result()
	return answer, err
}

// do sends bearer requests with no DRMP, and fails unless all of them succeed.
func (s sender) do(ctx context.Context, items ...mb2.BearerRequest) ([]mb2.BearerResponse, error) {
	request := mb2.Request{Bearers: items}
	body, err := request.MarshalBinary()
	if err != nil {
		return nil, err
	}
	m, err := s.send(ctx, diameter.DefaultPriority, body)
	if err != nil {
		return nil, err
	}
	var answer mb2.Answer
	if err := answer.UnmarshalBinary(m.Body); err != nil {
		return nil, err
	}
	if len(answer.Bearers) != len(items) {
		return nil, fmt.Errorf("%d responses to %d bearer requests", len(answer.Bearers), len(items))
	}
	for _, response := range answer.Bearers {
		if response.Result != mb2.BearerSuccess {
			return nil, fmt.Errorf("a bearer request failed: %v", response.Result)
		}
	}
	return answer.Bearers, nil
}
