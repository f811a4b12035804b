package store

import (
	"context"
	"net"
	"net/url"

	"google.golang.org/grpc/credentials"

	"github.com/msf-gateway/msf/internal/certs"
)

// renewableTLS gives each new connection to etcd the certificates that are in force. gRPC's own credentials
// keep those that they were made with.
type renewableTLS struct {
	credentials.TransportCredentials
	endpoint string
	etcd     Etcd
}

func newRenewableTLS(endpoint string, etcd Etcd) renewableTLS {
	return renewableTLS{TransportCredentials: credentials.NewTLS(nil), endpoint: endpoint, etcd: etcd}
}

func (r renewableTLS) ClientHandshake(
	ctx context.Context, authority string, conn net.Conn,
) (net.Conn, credentials.AuthInfo, error) {
	config := r.etcd.TLS()
	if config.ServerName != "" {
		authority = config.ServerName // gRPC sends the authority as the server's name, whatever config says.
	}
	secured, info, err := credentials.NewTLS(config).ClientHandshake(ctx, authority, conn)

	handshake := certs.Handshake{Config: config, Err: err, Name: (&url.URL{Host: authority}).Hostname()}
	if tlsInfo, ok := info.(credentials.TLSInfo); ok {
		handshake.Shown = tlsInfo.State.PeerCertificates
	}
	r.etcd.Certificates.Note(certs.Party{Kind: certs.Etcd, Name: r.endpoint}, handshake)
	return secured, info, err
}

func (r renewableTLS) Clone() credentials.TransportCredentials {
	return newRenewableTLS(r.endpoint, r.etcd)
}
