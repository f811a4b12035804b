package store

import (
	"context"
	"crypto/tls"
	"net"

	"google.golang.org/grpc/credentials"
)

// renewableTLS gives each new connection to etcd the certificates that are in force. gRPC's own credentials
// keep those that they were made with.
type renewableTLS struct {
	credentials.TransportCredentials
	current func() *tls.Config
}

func newRenewableTLS(current func() *tls.Config) renewableTLS {
	return renewableTLS{TransportCredentials: credentials.NewTLS(nil), current: current}
}

func (r renewableTLS) ClientHandshake(
	ctx context.Context, authority string, conn net.Conn,
) (net.Conn, credentials.AuthInfo, error) {
	config := r.current()
	if config.ServerName != "" {
		authority = config.ServerName // gRPC sends the authority as the server's name, whatever config says.
	}
	return credentials.NewTLS(config).ClientHandshake(ctx, authority, conn)
}

func (r renewableTLS) Clone() credentials.TransportCredentials { return newRenewableTLS(r.current) }
