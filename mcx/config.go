// Package mcx runs the application side of MCPTT over MBMS and MBS: a server that
// announces bearers and sends calls over them, or a client that listens. The packages
// below it are the codecs, which any MCPTT server or client can use.
//
// This package only reads the configuration and connects the parts. Start with [Run] in config.go,
// and go on to serve.go for the server or listen.go for the client. The procedures themselves are in
// internal/server and internal/client. bearers.go decides which bearers are asked of the gateway.
package mcx

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"regexp"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxListeners = 16
	maxNetworks  = 1024
	maxGroups    = 4096
	maxSAIs      = 256
)

// Role is what a process is.
type Role string

// The roles.
const (
	Server Role = "server"
	Client Role = "client"
)

// Config is a checked configuration file. docs/reference/msfmcx.md lists its keys.
type Config struct {
	source *config.Source
	admin  daemon.AdminSettings
	sip    sipnode.Options
	// proxy is the next hop, if it has a host.
	proxy sipnode.Hop
	keys  keyMaterial
	// One of these is nil.
	server *serverConfig
	client *clientConfig
}

// LoadConfig reads a file that must have one of the given roles, or any if none is given. Its
// error lists every mistake, each with its line.
func LoadConfig(path string, roles ...Role) (*Config, error) {
	c := &Config{}
	if err := config.Load(path, func(top *config.Section) { c.read(top, roles...) }); err != nil {
		return nil, err
	}
	return c, nil
}

// Warnings returns what is legal in the file, but surely wrong.
func (c *Config) Warnings() []string { return c.source.Warnings }

// Run plays the configuration's role until ctx is done. A program that imports this
// package has sipgo's own log turned off.
func Run(ctx context.Context, c *Config, log *slog.Logger) (err error) {
	admin, err := daemon.ListenAdmin(c.admin)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, admin.Close()) }()

	options := c.sip
	options.Log = log
	node, err := sipnode.Listen(options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()

	admin.Handle("/api/", daemon.Reader, func(w http.ResponseWriter, _ *http.Request) {
		daemon.Refuse(w, http.StatusNotFound,
			"this role has no such route and method; those for keys need the section keys")
	})
	if c.server != nil {
		return c.serve(ctx, admin, node, log)
	}
	return c.listen(ctx, admin, node, log)
}

func (c *Config) read(top *config.Section, roles ...Role) {
	*c = Config{source: top.Source()}
	role, known := config.Lookup(top.Need("role"), config.OneOf(Server, Client))
	if known && roles != nil && !slices.Contains(roles, role) {
		top.Get("role").Fail(fmt.Sprintf("this command is for the role %s", roles[0]))
		known = false
	}
	if !known {
		top.IgnoreUnknownKeys()
		return
	}

	adminAddress := "127.0.0.1:9866"
	if role == Client {
		adminAddress = "127.0.0.1:9867"
	}
	c.admin = daemon.ReadAdmin(top.Get("admin").Section(), adminAddress)
	c.sip.Home = config.Value(top.Need("plmn"), tmgimap.ParsePLMN, tmgimap.PLMN{})
	sip := top.Get("sip").Section()
	c.readSIP(sip)
	if role == Server {
		c.readServer(top)
	} else {
		c.readClient(top, sip)
	}
	c.checkSIPCertificate(sip.Get("tls"))
}

func (c *Config) readSIP(s *config.Section) {
	c.sip.TLS = config.ReadTLS(s.Get("tls"), config.TLSMayDial).Current
	c.sip.Trusted = config.Values(s.Need("trusted"), maxNetworks, config.Prefix)
	c.proxy = config.Value(s.Get("proxy"), sipnode.ParseHop, sipnode.Hop{})
	c.sip.Listen = config.Values(s.Need("listen"), maxListeners, c.parseListenHop)
	if slices.ContainsFunc(c.sip.Trusted, func(p netip.Prefix) bool { return p.Bits() == 0 }) {
		s.Get("trusted").Warn("any host may speak for any user; list only the SIP core")
	}
}

func (c *Config) parseListenHop(text string) (sipnode.Hop, error) {
	hop, err := sipnode.ParseHop(text)
	if err != nil {
		return hop, err
	}
	if _, err := netip.ParseAddr(hop.Host); err != nil {
		return hop, fmt.Errorf("%s is not an IP address", hop.Host)
	}
	tlsConfig := c.sip.TLS()
	hasCertificate := tlsConfig != nil && tlsConfig.Certificates != nil
	if hop.Transport == sipnode.TLS && !hasCertificate {
		return hop, errors.New("tls:// needs sip.tls with a cert and its key")
	}
	return hop, nil
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,62}$`)

func parseName(text string) (string, error) {
	if !namePattern.MatchString(text) {
		return "", fmt.Errorf("%.80q is not a name of up to 63 letters, digits, '.', '-' and '_'", text)
	}
	return text, nil
}

// oneNamed returns a parser for one of the names that a list has defined.
func oneNamed(list string, defined config.Unique[string]) func(string) (string, error) {
	return func(text string) (string, error) {
		if _, ok := defined[text]; !ok {
			return "", fmt.Errorf("nothing in %s is named %.80q", list, text)
		}
		return text, nil
	}
}

// distinct reads a value that no other item of its list may have. key returns what is compared.
func distinct[T comparable](n config.Node, parse func(string) (T, error), key func(T) T, seen config.Unique[T]) T {
	value, ok := config.Lookup(n, parse)
	if ok {
		seen.Add(n, key(value))
	}
	return value
}

func same[T any](value T) T { return value }

// groupKeys reads the keys that a group has in both roles.
type groupKeys struct{ names, ids, sessions config.Unique[string] }

func newGroupKeys() groupKeys {
	return groupKeys{names: config.Unique[string]{}, ids: config.Unique[string]{}, sessions: config.Unique[string]{}}
}

func (k groupKeys) read(s *config.Section) (name, id, session string) {
	name = distinct(s.Need("name"), parseName, same, k.names)
	id = distinct(s.Need("id"), uri.Parse, uri.Key, k.ids)
	session = distinct(s.Get("session"), uri.Parse, same, k.sessions)
	if session == "" {
		session = id
	}
	return name, id, session
}

func parsePort(text string) (uint16, error) { return config.Number[uint16](1024, 65535)(text) }

func parseSAI(text string) (uint16, error) { return config.Number[uint16](0, 65535)(text) }
