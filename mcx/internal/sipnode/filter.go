package sipnode

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

const (
	// maxUntrustedConns is how many connections untrusted hosts may have between them.
	maxUntrustedConns = 64
	// untrustedConnLifetime is how long such a connection stays open, to carry a refusal.
	untrustedConnLifetime = 5 * time.Second
	// refusalRate is how many datagrams a second from untrusted hosts are answered.
	refusalRate = 20
)

// sourceFilter keeps untrusted hosts from using up memory or descriptors.
type sourceFilter struct {
	trusted        []netip.Prefix
	log            *slog.Logger
	refusals       *rate.Limiter
	untrustedConns *semaphore.Weighted
}

func newSourceFilter(options Options) *sourceFilter {
	return &sourceFilter{
		trusted:        options.Trusted,
		log:            options.Log,
		refusals:       rate.NewLimiter(refusalRate, refusalRate),
		untrustedConns: semaphore.NewWeighted(maxUntrustedConns),
	}
}

func (f *sourceFilter) trusts(source netip.AddrPort) bool {
	host := source.Addr().WithZone("")
	return slices.ContainsFunc(f.trusted, func(p netip.Prefix) bool { return p.Contains(host) })
}

func (f *sourceFilter) refuse(request *sip.Request) *sip.Response {
	f.log.Warn("SIP request from a host that is not in sip.trusted", "from", request.Source())
	return respond(request, &Refusal{Status: Forbidden, Warning: "this host may not assert identities"})
}
