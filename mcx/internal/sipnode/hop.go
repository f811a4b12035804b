package sipnode

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
)

// The transports.
const (
	UDP = "udp"
	TCP = "tcp"
	TLS = "tls"
)

const (
	defaultPort    = 5060
	defaultTLSPort = 5061
)

// Hop is where a node listens.
type Hop struct {
	Transport string
	// Host is an IP address or a DNS name.
	Host string
	// Port is 0 for a name whose SRV records are to give it.
	Port uint16
}

// ParseHop reads a form such as tcp://192.0.2.1:5060. An address's port defaults to 5060, or 5061 for TLS.
func ParseHop(text string) (Hop, error) {
	u, err := url.Parse(text)
	if err != nil || !isHopURL(u) {
		return Hop{}, fmt.Errorf("%.80q is not like tcp://192.0.2.1:5060; the transports are udp, tcp and tls", text)
	}

	hop := Hop{Transport: u.Scheme, Host: u.Hostname()}
	if _, err := netip.ParseAddr(hop.Host); err == nil {
		hop.Port = hop.portOrDefault()
	} else {
		hop.Host, err = config.HostName(hop.Host)
		if err != nil {
			return hop, err
		}
	}
	if u.Port() != "" {
		hop.Port, err = config.Number[uint16](1, 65535)(u.Port())
	}
	return hop, err
}

func isHopURL(u *url.URL) bool {
	hasOnlyHost := u.User == nil && strings.Trim(u.Path, "/") == "" && u.RawQuery == "" && u.Fragment == ""
	return hasOnlyHost && slices.Contains([]string{UDP, TCP, TLS}, u.Scheme)
}

func (h Hop) portOrDefault() uint16 {
	if h.Transport == TLS {
		return cmp.Or(h.Port, defaultTLSPort)
	}
	return cmp.Or(h.Port, defaultPort)
}

func (h Hop) address() string {
	if h.Port == 0 {
		return h.Host
	}
	return net.JoinHostPort(h.Host, strconv.Itoa(int(h.Port)))
}

func (h Hop) String() string { return h.Transport + "://" + h.address() }
