package msfctl

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/certs"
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
		authorities, err := readPEM("--ca", t.caFile, certs.ParseAuthorities)
		if err != nil {
			return nil, err
		}
		tlsConfig.RootCAs = authorities
	}

	if t.certFile == "" && t.keyFile == "" {
		return tlsConfig, nil
	}
	if t.certFile == "" || t.keyFile == "" {
		return nil, errors.New("--cert and --key must be given together")
	}
	pair, err := t.readKeyPair()
	if err != nil {
		return nil, err
	}
	// The certificate is sent even if the server names other authorities, so that the server can
	// explain why it does not trust it.
	tlsConfig.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return &pair, nil
	}
	return tlsConfig, nil
}

func (t *tool) readKeyPair() (tls.Certificate, error) {
	chain, certErr := readPEM("--cert", t.certFile, certs.ParseChain)
	key, keyErr := readPEM("--key", t.keyFile, certs.ParseKey)
	if err := errors.Join(certErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	pair, err := chain.Pair(key)
	if err != nil {
		return pair, fmt.Errorf("--cert: %s %w", t.certFile, err)
	}
	printWarnings("--cert", slices.Concat(chain.Warnings(), chain.RoleWarnings(certs.Client)))
	return pair, nil
}

// readPEM parses the file that a flag names, and prints the warnings about it.
func readPEM[T any](flag, path string, parse func([]byte) (T, []string, error)) (T, error) {
	parsed, warnings, err := config.ReadPEM(path, parse)
	if err != nil {
		return parsed, fmt.Errorf("%s: %w", flag, err)
	}
	printWarnings(flag, warnings)
	return parsed, nil
}

func printWarnings(flag string, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintf(os.Stderr, "warning: %s: %s\n", flag, warning)
	}
}
