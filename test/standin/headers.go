package standin

import (
	"errors"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

const uuidText = `[0-9A-Fa-f]{8}(-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}`

// These follow TS 29.500 clause 5.2.3.2.
var (
	uuidPattern     = regexp.MustCompile(`^` + uuidText + `$`)
	priorityPattern = regexp.MustCompile(`^(3[01]|[12]?\d)$`)
	peerInfoPattern = regexp.MustCompile(
		`^srcinst=` + uuidText + `(; *dstinst=` + uuidText + `)?(; *dstscp=SCP-[\w.-]+)?$`)
)

// checkHeaders finds what is wrong with the custom headers of any request.
func (c *Core) checkHeaders(header http.Header) error {
	switch {
	case c.options.AnonymousClients:
		return nil
	case !priorityPattern.MatchString(header.Get("3gpp-Sbi-Message-Priority")):
		return errors.New("no message priority from 0 to 31")
	case !peerInfoPattern.MatchString(header.Get("3gpp-Sbi-NF-Peer-Info")):
		return errors.New("no peer information that names the sender")
	case header.Get(targetAPIRoot) != "":
		return errors.New("a header that is meant for an SCP")
	case c.options.BehindSCP && header.Get("Via") == "":
		return errors.New("a request that has bypassed the SCP")
	}
	return nil
}

// authorize returns the refusal of a request that lacks the token which it needs (TS 29.500 clause 6.7.3).
func (c *Core) authorize(r call) (refusal reply, authorized bool) {
	serviceName, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	needsToken := c.options.Tokens
	if slices.Contains(servicesOf("NRF"), serviceName) {
		needsToken = c.options.NRFTokens
	}
	if !needsToken || serviceName == "oauth2" {
		return reply{}, true
	}

	token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	granted := c.tokens[token]
	needed := []string{serviceName}
	if c.options.ResourceScopes && serviceName == "nmbsmf-mbssession" {
		needed = append(needed, "nmbsmf-mbssession:mbs-sessions")
	}
	challenge := `Bearer realm="` + c.root + "/" + serviceName + `/v1"`
	switch {
	case granted == nil:
		refusal = problem(http.StatusUnauthorized, "")
	case slices.ContainsFunc(needed, func(scope string) bool { return !slices.Contains(granted, scope) }):
		refusal = problem(http.StatusForbidden, "")
		challenge += `, error="insufficient_scope", scope="` + strings.Join(needed, " ") + `"`
	default:
		return reply{}, true
	}
	refusal.challenge = challenge
	return refusal, false
}
