package alarm

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"unicode"

	"github.com/gosnmp/gosnmp"

	"github.com/msf-gateway/msf/internal/config"
)

// The limits of secrets, in bytes. RFC 3414 section 11.2 gives the shortest password.
const (
	maxTokenLength     = 4096
	maxCommunityLength = 255
	minPasswordLength  = 8
	maxPasswordLength  = 255
	maxUserNameLength  = 32
)

const defaultTrapPort = "162"

// Settings is the section alarms of msfc's configuration. A receiver that is not configured is nil.
type Settings struct {
	webhook *webhook
	snmp    *snmpManager
}

// ReadSettings reads the section alarms.
func ReadSettings(s *config.Section) Settings {
	return Settings{webhook: readWebhook(s.Get("webhook").NotBare()), snmp: readSNMP(s.Get("snmp").NotBare())}
}

// readWebhook reads a URL, or a section that has one.
func readWebhook(n config.Node) *webhook {
	if !n.IsSet() {
		return nil
	}
	if !n.IsSection() {
		return &webhook{url: readURL(n)}
	}

	s := n.Section()
	w := &webhook{url: readURL(s.Need("url"))}
	w.token = readSecret(s.Get("token_file").NotBare(), 1, maxTokenLength)
	w.tls = config.ReadTLS(s.Get("tls"), config.TLSClient).Current()
	if w.url == nil {
		return w
	}
	if w.tls != nil && w.url.Scheme != "https" {
		s.Get("url").Fail("must start with https://, since tls is given")
	}
	if w.token != "" && w.url.User != nil {
		s.Get("token_file").Fail("the URL has a user already; give only one of the two")
	}
	if w.token != "" && w.url.Scheme != "https" && !isLoopback(w.url.Hostname()) {
		s.Get("token_file").Warn("the token crosses the network in the clear; use an https:// URL")
	}
	return w
}

// readURL returns nil after a mistake. No message quotes the URL, which may hold a secret.
func readURL(n config.Node) *url.URL {
	text, ok := config.Lookup(n, config.Text)
	if !ok {
		return nil
	}
	u, err := url.Parse(text)
	isHTTP := err == nil && (u.Scheme == "http" || u.Scheme == "https")
	if !isHTTP || u.Hostname() == "" || strings.ContainsFunc(text, unicode.IsSpace) {
		n.Fail("want a URL that starts with http:// or https://, such as https://noc.example.net/msf")
		return nil
	}
	_, err = parsePort(u.Port())
	if err != nil && u.Port() != "" {
		n.Fail("the URL's port must be from 1 to 65535")
		return nil
	}
	return u
}

func parsePort(text string) (uint16, error) { return config.Number[uint16](1, math.MaxUint16)(text) }

func isLoopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && addr.IsLoopback()
}

// readSecret returns the one line of the file that a value names, or "" if it names none.
func readSecret(n config.Node, shortest, longest int) string {
	content, ok := n.Secret()
	if !ok {
		return ""
	}
	secret := strings.TrimSpace(string(content))
	if len(secret) < shortest || len(secret) > longest || strings.ContainsFunc(secret, unicode.IsControl) {
		n.Fail(fmt.Sprintf("the file must hold one line of %d to %d bytes", shortest, longest))
		return ""
	}
	return secret
}

func readSNMP(n config.Node) *snmpManager {
	if !n.IsSet() {
		return nil
	}
	s := n.Section()
	manager := config.Value(s.Need("address"), parseSNMPAddress, snmpManager{})
	manager.inform = config.Value(s.Get("inform"), config.Bool, false)

	v3 := s.Get("v3").NotBare()
	if !v3.IsSet() {
		manager.community = readSecret(s.Need("community_file"), 1, maxCommunityLength)
		return &manager
	}
	if s.Get("community_file").IsSet() {
		s.Get("community_file").Fail("a community is for SNMPv2c; give either this key or v3")
	}
	manager.user = readSNMPUser(v3.Section(), manager.inform)
	return &manager
}

// parseSNMPAddress reads a name or an address, and perhaps a port.
func parseSNMPAddress(text string) (snmpManager, error) {
	if strings.Contains(text, "/") {
		return snmpManager{}, errors.New("want a host and perhaps a UDP port, such as 192.0.2.50:162")
	}
	host, portText, err := net.SplitHostPort(text)
	if err != nil {
		host = strings.TrimSuffix(strings.TrimPrefix(text, "["), "]")
		portText = defaultTrapPort
	}
	port, err := parsePort(portText)
	if err != nil {
		return snmpManager{}, fmt.Errorf("the port: %w", err)
	}

	isNumeric := strings.Contains(host, ":") || strings.Trim(host, "0123456789.") == ""
	if isNumeric {
		addr, err := config.Addr(host)
		return snmpManager{host: addr.String(), port: port}, err
	}
	host, err = config.HostName(host)
	return snmpManager{host: host, port: port}, err
}

func readSNMPUser(s *config.Section, inform bool) *snmpUser {
	protocols := map[string]gosnmp.SnmpV3AuthProtocol{
		"sha":    gosnmp.SHA,
		"sha256": gosnmp.SHA256,
		"sha512": gosnmp.SHA512,
	}
	auth := config.Value(s.Get("auth"), config.OneOf("sha", "sha256", "sha512"), "sha256")
	user := &snmpUser{
		name:            config.Value(s.Need("user"), parseSNMPUserName, ""),
		auth:            protocols[auth],
		authPassword:    readSecret(s.Need("auth_password_file"), minPasswordLength, maxPasswordLength),
		privacyPassword: readSecret(s.Need("privacy_password_file"), minPasswordLength, maxPasswordLength),
	}
	if !inform {
		user.engineID = config.Value(s.Need("engine_id"), parseEngineID, "")
	} else if s.Get("engine_id").IsSet() {
		s.Get("engine_id").Fail("an inform uses the receiver's engine ID, which msfc asks it for; remove this key")
	}
	return user
}

func parseSNMPUserName(text string) (string, error) {
	if text == "" || len(text) > maxUserNameLength {
		return "", fmt.Errorf("want a name of 1 to %d bytes", maxUserNameLength)
	}
	return text, nil
}

// parseEngineID reads an SnmpEngineID (RFC 3411 section 5).
func parseEngineID(text string) (string, error) {
	digits := strings.TrimPrefix(strings.ToLower(text), "0x")
	id, err := hex.DecodeString(strings.ReplaceAll(digits, ":", ""))
	if err != nil || len(id) < 5 || len(id) > 32 {
		return "", errors.New("want 5 to 32 bytes in hex, such as 0x80007ed9046d736663")
	}
	return string(id), nil
}
