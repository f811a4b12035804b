package msfc

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/config"
)

const maxEtcdMembers = 9

func (c *Config) readState(s *config.Section) {
	c.stateDir = s.Get("dir").Path("/var/lib/msfc")
	if !s.Get("etcd").NotBare().IsSet() {
		return
	}
	etcd := s.Get("etcd").Section()
	c.etcd.TLS = config.ReadTLS(etcd.Get("tls"), config.TLSClient).Current
	c.etcd.Endpoints = config.Values(etcd.Need("endpoints"), maxEtcdMembers, c.parseEtcdEndpoint)
	c.etcd.Prefix = config.Value(etcd.Get("prefix"), parseEtcdPrefix, "/msf/")
	c.etcd.Lease = config.Value(etcd.Get("lease"), parseEtcdLease, 2*time.Second)
	c.etcd.Reclaim = config.Value(etcd.Get("reclaim"), config.Bool, true)
	standby := config.Value(etcd.Get("standby"), config.OneOf("redirect", "busy"), "redirect")
	c.mb2.StandbyBusy = standby == "busy"
}

func parseEtcdLease(text string) (time.Duration, error) {
	lease, err := config.Duration(time.Second, time.Minute)(text)
	if err == nil && lease%time.Second != 0 {
		err = errors.New("etcd counts a lease in whole seconds")
	}
	return lease, err
}

// parseEtcdEndpoint returns a client URL of etcd. The text may leave out the scheme and the port.
func (c *Config) parseEtcdEndpoint(text string) (string, error) {
	if strings.Contains(text, ",") {
		return "", errors.New("holds several URLs; give one for each item of a list, as in [a, b, c]")
	}
	usesTLS := c.etcd.TLS() != nil
	switch {
	case strings.Contains(text, "://"):
	case usesTLS:
		text = "https://" + text
	default:
		text = "http://" + text
	}

	endpoint, err := url.Parse(text)
	if err != nil || !isPlainHTTPURL(endpoint) {
		return "", errors.New("want a client URL of etcd, such as https://192.0.2.31:2379")
	}
	if usesTLS && endpoint.Scheme == "http" {
		return "", errors.New("must start with https://, since state.etcd.tls is given")
	}
	if endpoint.Port() == "" {
		endpoint.Host = net.JoinHostPort(endpoint.Hostname(), "2379")
	}
	return endpoint.Scheme + "://" + strings.ToLower(endpoint.Host), nil
}

// isPlainHTTPURL reports whether a URL has only the scheme http or https, a host, and perhaps a valid port.
func isPlainHTTPURL(u *url.URL) bool {
	if u.Port() != "" {
		if _, err := config.Number[uint16](1, math.MaxUint16)(u.Port()); err != nil {
			return false
		}
	}
	isHTTP := u.Scheme == "http" || u.Scheme == "https"
	hasMore := u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != ""
	return isHTTP && u.Hostname() != "" && !hasMore
}

var etcdPrefix = regexp.MustCompile(`^[A-Za-z0-9._/-]{1,128}$`)

func parseEtcdPrefix(text string) (string, error) {
	if !etcdPrefix.MatchString(text) {
		return "", fmt.Errorf("%q is not a prefix; "+
			"want 1 to 128 letters, digits, dots, hyphens, underscores and slashes", text)
	}
	return strings.TrimRight(text, "/") + "/", nil
}

func (c *Config) clustered() bool { return len(c.etcd.Endpoints) > 0 }
