package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"
)

// members has a client for each member of etcd, and stays with one until it fails. One
// client for all would send every third request to a member that has fallen silent.
type members struct {
	endpoints []string
	clients   []*clientv3.Client
	current   atomic.Uint32
	tls       *tls.Config
	quotas    []knownQuota
}

func dial(endpoints []string, config *tls.Config) (*members, error) {
	m := &members{endpoints: endpoints, tls: config, quotas: make([]knownQuota, len(endpoints))}
	for _, endpoint := range endpoints {
		client, err := clientv3.New(clientv3.Config{
			Endpoints: []string{endpoint}, TLS: config, Logger: zap.NewNop(), MaxUnaryRetries: 1,
			DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 2 * time.Second,
			// gRPC would wait up to two minutes to notice that a member is back.
			DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{
				Backoff: backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second}, MinConnectTimeout: 2 * time.Second,
			})},
		})
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", endpoint, err), m.close())
		}
		m.clients = append(m.clients, client)
	}
	return m, nil
}

// try makes one attempt. If that fails, the next goes to another member.
func (m *members) try(ctx context.Context, patience time.Duration, call func(context.Context, *clientv3.Client) error) error {
	attempt, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), patience)
	defer cancel()
	i := m.current.Load()
	err := call(attempt, m.clients[i])
	if err == nil {
		return nil
	}
	if ctx.Err() == nil && !refused(err) {
		m.current.CompareAndSwap(i, (i+1)%uint32(len(m.clients)))
		err = m.explain(ctx, m.clients[i], err)
	}
	return fmt.Errorf("%s: %w", m.endpoints[i], err)
}

// explain finds out why there is no connection. etcd's client reports only that the
// time is up, which hides a certificate that was refused.
func (m *members) explain(ctx context.Context, client *clientv3.Client, err error) error {
	conn := client.ActiveConnection()
	if !errors.Is(err, context.DeadlineExceeded) || conn.GetState() != connectivity.TransientFailure {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, retryPause)
	defer cancel()
	_, why := etcdserverpb.NewMaintenanceClient(conn).Status(ctx, &etcdserverpb.StatusRequest{})
	if status.Code(why) == codes.Unavailable {
		return errors.New(status.Convert(why).Message())
	}
	return err
}

// retryPause keeps attempts that fail at once from spinning.
const retryPause = 50 * time.Millisecond

// insist tries until a call succeeds, etcd refuses it, or ctx is done. Its patience
// grows, so that a slow etcd is not asked for ever.
func (m *members) insist(ctx context.Context, patience time.Duration, call func(context.Context, *clientv3.Client) error) error {
	for {
		err := m.try(ctx, patience, call)
		if err == nil || refused(err) {
			return err
		}
		patience = min(patience*5/4, 30*time.Second)
		if !sleep(ctx, retryPause) {
			return fmt.Errorf("%w; the last attempt: %w", context.Cause(ctx), err)
		}
	}
}

// refused reports whether etcd has answered, and would answer the same again.
func refused(err error) bool {
	code := status.Code(err)
	if e, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = e.Code()
	}
	switch code {
	case codes.InvalidArgument, codes.NotFound, codes.PermissionDenied, codes.Unauthenticated, codes.OutOfRange:
		return true
	}
	return errors.Is(err, rpctypes.ErrNoSpace)
}

// sleep reports whether it slept to the end.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func (m *members) close() (err error) {
	for _, client := range m.clients {
		failed := client.Close()
		if !errors.Is(failed, context.Canceled) {
			err = errors.Join(err, failed)
		}
	}
	return err
}
