package mcx

import (
	"fmt"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/mcx/internal/coordination"
)

const (
	maxServers = 256
	// lentPorts is how many subchannels of a shared bearer other servers may have between them.
	lentPorts = 256
	// These say how far from a bearer's port the lent ones start, and those of its duplicate.
	lentOffset      = callsOffset + 2*maxSubchannels
	duplicateOffset = lentOffset + 2*lentPorts
	// borrowedBitrate is [callBitrate] with room for IPv6 and SRTCP, since what exceeds it is dropped.
	borrowedBitrate = 56_000
)

// coordinationConfig has the controller's part if listen is set, and the requester's if there are controllers.
type coordinationConfig struct {
	tls        *config.TLSSection
	listen     netip.AddrPort
	controller coordination.ControllerOptions
	requester  coordination.RequesterOptions
}

// sharing is a bearer's part in coordination.
type sharing struct {
	// share is the bandwidth that is lent.
	share uint64
	// borrow means that it is opened only where no other server has one.
	borrow bool
	// duplicate, if it is set, is opened where a borrowed bearer is full.
	duplicate *bearerConfig
}

func (c *Config) readCoordination(top *config.Section) {
	s := top.Get("coordination").Section()
	state := top.Get("state").Section()
	dir := state.Get("dir").Path("")
	if !s.IsSet() {
		return
	}

	roles := &c.server.coordination
	roles.tls = readCoordinationTLS(s)
	roles.listen = config.Value(s.Get("listen"), config.ListenAddr, netip.AddrPort{})
	defaultRelay := netip.AddrPortFrom(c.server.Source, roles.listen.Port())
	roles.controller = coordination.ControllerOptions{
		Dir:      dir,
		Identity: c.server.Identity,
		Home:     c.sip.Home,
		Peers:    readBorrowers(s.Get("peers")),
		Lease:    config.Value(s.Get("lease"), config.Duration(time.Second, time.Hour), 30*time.Second),
		Media:    config.Value(s.Get("relay"), config.AddrPort, defaultRelay),
	}
	roles.requester = coordination.RequesterOptions{
		Controllers:   readControllers(s.Get("controllers")),
		TLS:           roles.tls.Current,
		CallBandwidth: config.Value(s.Get("call_bitrate"), parseBitrate, borrowedBitrate),
		Voice:         c.server.Voice,
		Source:        c.server.Source,
		MediaFrom:     config.Value(s.Get("media_source"), config.Addr, c.server.Source),
		Home:          c.sip.Home,
	}

	switch {
	case s.Get("listen").IsSet():
		state.Need("dir")
		if len(roles.controller.Peers) == 0 {
			s.Get("listen").Fail("needs coordination.peers, the servers that may borrow")
		}
	case s.Get("peers").IsSet():
		s.Need("listen")
	case len(roles.requester.Controllers) == 0:
		s.Fail("needs listen and peers to lend bearers, or controllers to borrow them")
	}
}

func readCoordinationTLS(s *config.Section) *config.TLSSection {
	use := config.TLSMutual
	if s.Get("listen").IsSet() {
		use |= config.TLSServer
	}
	if s.Get("controllers").IsSet() {
		use |= config.TLSClient
	}
	return config.ReadTLS(s.Need("tls"), use)
}

func readBorrowers(list config.Node) (peers []coordination.Peer) {
	names := config.Unique[string]{}
	for _, item := range list.List(maxServers) {
		s := item.Section()
		peers = append(peers, coordination.Peer{
			Name:         distinct(s.Need("name"), parsePeerName, same, names),
			AnnounceTo:   config.Values(s.Get("announce_to"), maxNetworks, config.Prefix),
			MaxBandwidth: config.Value(s.Get("max_bitrate"), parseBitrate, 0),
		})
	}
	return peers
}

// parsePeerName reads an IP address or a DNS name, as a certificate would have it.
func parsePeerName(text string) (string, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().String(), nil
	}
	return config.HostName(text)
}

func readControllers(list config.Node) (remotes []coordination.Remote) {
	names := config.Unique[string]{}
	urls := config.Unique[string]{}
	for _, item := range list.List(maxServers) {
		s := item.Section()
		remotes = append(remotes, coordination.Remote{
			Name:      distinct(s.Need("name"), parseName, same, names),
			URL:       distinct(s.Need("url"), parseControllerURL, strings.ToLower, urls),
			Announces: config.Value(s.Get("announces"), config.Bool, false),
		})
	}
	return remotes
}

func parseControllerURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || !isHTTPSOrigin(u) {
		return "", fmt.Errorf("%.80q is not like https://mc1.example.net:9872", text)
	}
	if u.Port() != "" {
		_, err = config.Number[uint16](1, 65535)(u.Port())
	}
	return "https://" + u.Host, err
}

func isHTTPSOrigin(u *url.URL) bool {
	hasOnlyHost := u.User == nil && strings.Trim(u.Path, "/") == "" && u.RawQuery == "" && u.Fragment == ""
	return u.Scheme == "https" && u.Hostname() != "" && hasOnlyHost
}

// readShare returns the bandwidth that is lent, which is at most the guaranteed rate.
func (s *serverConfig) readShare(n config.Node, guaranteed uint64) uint64 {
	share := config.Value(n, parseBitrate, 0)
	if share > 0 && !s.coordination.listen.IsValid() {
		n.Fail("needs coordination.listen")
	} else if share > guaranteed {
		n.Fail(fmt.Sprintf("is more than the bearer's bitrate of %d bit/s", guaranteed))
	}
	return min(share, guaranteed)
}

// readSharing must be called after all else of a bearer has been read.
func (s *serverConfig) readSharing(section *config.Section, b *bearerConfig) {
	if b.share > 0 {
		b.checkShare(section)
	}
	b.borrow = config.Value(section.Get("borrow"), config.Bool, false)
	if b.borrow {
		s.checkBorrow(section.Get("borrow"), b)
	}

	whenFull := config.Value(section.Get("when_full"), config.OneOf("unicast", "duplicate"), "unicast")
	if whenFull != "duplicate" {
		return
	}
	if !b.borrow {
		section.Get("when_full").Fail("needs borrow: true")
	} else if len(b.Ports) > 0 {
		b.duplicate = b.duplicated(s.Source)
	}
}

func (b *bearerConfig) checkShare(section *config.Section) {
	if b.ROHC != nil || b.FEC != nil {
		section.Get("share").Fail(
			"a bearer with rohc or fec cannot be shared, since other servers would not announce them")
	}
	own := uint64(len(b.Ports)) * callBitrate
	if b.share+own > uint64(b.request.QoS.GuaranteedBitrate) {
		section.Get("subchannels").Warn(fmt.Sprintf(
			"these calls take up to %d bit/s, which with the share is more than the bearer's bitrate", own))
	}
}

func (s *serverConfig) checkBorrow(borrow config.Node, b *bearerConfig) {
	switch {
	case s.coordination.requester.Controllers == nil:
		borrow.Fail("needs coordination.controllers")
	case b.Session.Areas != nil || b.Alternatives != nil:
		borrow.Fail("cannot go with mbs.areas or mbs.alternative_tmgis, which describe one bearer")
	case len(b.Ports) == 0:
		borrow.Fail("the share leaves this server no call of its own; lower it, or raise the bitrate")
	}
}

// duplicated returns a private bearer like b. Its ports differ, since a client may hear both.
func (b bearerConfig) duplicated(source netip.Addr) *bearerConfig {
	duplicate := b
	duplicate.Name = b.Name + "+duplicate"
	duplicate.ConfiguredName = b.Name
	duplicate.Duplicate = true
	duplicate.sharing = sharing{}

	port := b.GPMS.Port() + duplicateOffset
	duplicate.GPMS = netip.AddrPortFrom(b.GPMS.Addr(), port)
	duplicate.Ports = evenPorts(port+callsOffset, len(b.Ports))
	if b.ROHC != nil {
		duplicate.requestROHC()
	}
	if b.FEC != nil {
		duplicate.requestFEC(source)
	}
	return &duplicate
}

// evenPorts returns every second port, and so leaves the odd ones to RTCP.
func evenPorts(first uint16, count int) (ports []uint16) {
	for i := range uint16(count) {
		ports = append(ports, first+2*i)
	}
	return ports
}
