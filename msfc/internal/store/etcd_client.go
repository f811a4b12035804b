package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	grpcbackoff "google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"github.com/msf-gateway/msf/internal/backoff"
)

// members has a client for each member of etcd, and uses one of them until that fails. One
// client for all would send every third request to a member that has fallen silent.
type members struct {
	endpoints []string
	clients   []*clientv3.Client
	// current is the index of the member in use.
	current atomic.Uint32
	tls     func() *tls.Config
	quotas  []knownQuota
}

// request is one attempt at a call to etcd.
type request func(context.Context, *clientv3.Client) error

func dial(etcd Etcd) (*members, error) {
	m := &members{endpoints: etcd.Endpoints, tls: etcd.TLS, quotas: make([]knownQuota, len(etcd.Endpoints))}
	for _, endpoint := range etcd.Endpoints {
		client, err := newClient(endpoint, etcd)
		if err != nil {
			err = fmt.Errorf("%s: %w", endpoint, err)
			return nil, errors.Join(err, m.close())
		}
		m.clients = append(m.clients, client)
	}
	return m, nil
}

func newClient(endpoint string, etcd Etcd) (*clientv3.Client, error) {
	// By default, gRPC would wait up to two minutes to notice that a member is back.
	reconnect := grpc.ConnectParams{
		Backoff: grpcbackoff.Config{
			BaseDelay:  100 * time.Millisecond,
			Multiplier: 1.6,
			Jitter:     0.2,
			MaxDelay:   time.Second,
		},
		MinConnectTimeout: 2 * time.Second,
	}
	// By default, gRPC would also send everything to the web proxy that HTTPS_PROXY names.
	options := []grpc.DialOption{grpc.WithConnectParams(reconnect), grpc.WithNoProxy()}
	if etcd.TLS() != nil {
		options = append(options, grpc.WithTransportCredentials(newRenewableTLS(endpoint, etcd)))
	}
	return clientv3.New(clientv3.Config{
		Endpoints:            []string{endpoint},
		Logger:               zap.NewNop(),
		MaxUnaryRetries:      1,
		DialKeepAliveTime:    10 * time.Second,
		DialKeepAliveTimeout: 2 * time.Second,
		DialOptions:          options,
	})
}

// tryOnce makes one attempt. If the member fails, the next attempt goes to another.
func (m *members) tryOnce(ctx context.Context, timeout time.Duration, send request) error {
	attempt, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), timeout)
	defer cancel()
	i := m.current.Load()
	err := send(attempt, m.clients[i])
	if err == nil {
		return nil
	}

	memberFailed := ctx.Err() == nil && !isPermanent(err)
	if memberFailed {
		next := (i + 1) % uint32(len(m.clients))
		m.current.CompareAndSwap(i, next)
		err = explainTimeout(ctx, m.clients[i], err)
	}
	return fmt.Errorf("%s: %w", m.endpoints[i], err)
}

// explainTimeout finds out why there is no connection. etcd's client reports only that the
// time is up, which hides a certificate that was refused.
func explainTimeout(ctx context.Context, client *clientv3.Client, err error) error {
	conn := client.ActiveConnection()
	if !errors.Is(err, context.DeadlineExceeded) || conn.GetState() != connectivity.TransientFailure {
		return err
	}

	ctx, cancel := context.WithTimeout(ctx, retryPause)
	defer cancel()
	_, cause := etcdserverpb.NewMaintenanceClient(conn).Status(ctx, &etcdserverpb.StatusRequest{})
	if status.Code(cause) == codes.Unavailable {
		return errors.New(status.Convert(cause).Message())
	}
	return err
}

// retryPause keeps attempts that fail at once from spinning.
const retryPause = 50 * time.Millisecond

// maxRequestTimeout is the limit to which the timeout of retry grows.
const maxRequestTimeout = 30 * time.Second

// retry tries until a request succeeds, etcd refuses it, or ctx is done. The timeout grows with each
// attempt, so that a slow etcd gets enough time in the end.
func (m *members) retry(ctx context.Context, timeout time.Duration, send request) error {
	for {
		err := m.tryOnce(ctx, timeout, send)
		if err == nil || isPermanent(err) {
			return err
		}
		timeout = min(timeout*5/4, maxRequestTimeout)
		if !backoff.Sleep(ctx, retryPause) {
			return fmt.Errorf("%w; the last attempt: %w", context.Cause(ctx), err)
		}
	}
}

// isPermanent reports whether etcd has answered with an error, and would answer the same again.
func isPermanent(err error) bool {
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

// getAll reads several keys at one revision, unless etcd is full. Version 3.4 then refuses even a
// transaction that only reads, so the keys are read one by one.
func getAll(ctx context.Context, client *clientv3.Client, gets ...clientv3.Op) ([][]*mvccpb.KeyValue, error) {
	answer, err := client.Txn(ctx).Then(gets...).Commit()
	if errors.Is(err, rpctypes.ErrNoSpace) {
		return getEach(ctx, client, gets)
	}
	if err != nil {
		return nil, err
	}
	var found [][]*mvccpb.KeyValue
	for _, response := range answer.Responses {
		found = append(found, response.GetResponseRange().Kvs)
	}
	return found, nil
}

func getEach(ctx context.Context, client *clientv3.Client, gets []clientv3.Op) ([][]*mvccpb.KeyValue, error) {
	var found [][]*mvccpb.KeyValue
	for _, get := range gets {
		response, err := client.Do(ctx, get)
		if err != nil {
			return nil, err
		}
		found = append(found, response.Get().Kvs)
	}
	return found, nil
}

func (m *members) close() error {
	var errs []error
	for _, client := range m.clients {
		err := client.Close()
		if !errors.Is(err, context.Canceled) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
