package msfctl

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"net/url"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

// readToken returns the token to send to a server, or "" without --token-file.
func (t *tool) readToken(server *url.URL) (string, error) {
	if t.tokenFile == "" {
		return "", nil
	}
	addr, _ := netip.ParseAddr(server.Hostname()) // A name gives the zero address, which is not loopback.
	isLocal := addr.IsLoopback() || strings.EqualFold(server.Hostname(), "localhost")
	if server.Scheme == "http" && !isLocal {
		return "", errors.New("--server: a token is sent to another host only over https")
	}

	text, err := config.ReadText(t.tokenFile)
	if errors.Is(err, fs.ErrNotExist) {
		// The name is not repeated, because the operator may have given the token itself by mistake.
		return "", errors.New("--token-file: no such file")
	}
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	token, err := daemon.ParseToken(string(text))
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	return token, nil
}

func (t *tool) readTLS() (*tls.Config, error) {
	tlsConfig := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.caFile != "" {
		authorities, err := config.ReadText(t.caFile)
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		tlsConfig.RootCAs = x509.NewCertPool()
		if !tlsConfig.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("--ca: %s holds no PEM certificate", t.caFile)
		}
	}

	if t.certFile == "" && t.keyFile == "" {
		return tlsConfig, nil
	}
	if t.certFile == "" || t.keyFile == "" {
		return nil, errors.New("--cert and --key must be given together")
	}
	pair, err := t.readKeyPair()
	if err != nil {
		return nil, fmt.Errorf("--cert and --key: %w", err)
	}
	// The certificate is sent even if the server names other authorities, so that the server can
	// explain why it does not trust it.
	tlsConfig.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return &pair, nil
	}
	return tlsConfig, nil
}

func (t *tool) readKeyPair() (tls.Certificate, error) {
	cert, certErr := config.ReadText(t.certFile)
	key, keyErr := config.ReadText(t.keyFile)
	if err := errors.Join(certErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}
