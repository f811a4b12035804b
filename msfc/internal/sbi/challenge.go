package sbi

import (
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

// challengeLifetime is how long a Bearer challenge holds while no token can be had. The operator may
// have turned tokens off, and only a request without one can show that.
const challengeLifetime = time.Minute

var (
	bearerPattern = regexp.MustCompile(`(?i)(^|,)\s*Bearer(\s|,|$)`)
	// scopePattern takes only what TS 29.510 clause 6.3.5.2.2 allows in a scope, and at most 16 parts.
	scopePattern = regexp.MustCompile(`(?i)[\s,]scope\s*=\s*"([\w:-]{1,60}(?: [\w:-]{1,60}){0,15})"`)
)

// wantsToken reports whether an answer asks for an access token, or for another (TS 29.500 clause 6.7.3).
// Not every producer sends the challenge that its 401 should have.
func wantsToken(response Response) bool {
	if response.Status == http.StatusForbidden {
		return bearerPattern.MatchString(challengeOf(response))
	}
	return response.Status == http.StatusUnauthorized
}

func challengeOf(response Response) string {
	return strings.Join(response.header.Values("WWW-Authenticate"), ",")
}

// challenges is what a producer has said of the tokens that it wants.
type challenges struct {
	mu sync.Mutex
	// holdsUntil is indexed by the methods of the refused requests. An NRF that wants a token for
	// a heartbeat may give one only after a registration without it.
	holdsUntil map[string]time.Time
	// scopes are those that the last challenge with a scope has named.
	scopes []string
}

func (c *challenges) add(method string, response Response) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.holdsUntil == nil {
		c.holdsUntil = map[string]time.Time{}
	}
	c.holdsUntil[method] = time.Now()
	if bearerPattern.MatchString(challengeOf(response)) {
		c.holdsUntil[method] = time.Now().Add(challengeLifetime)
	}
	match := scopePattern.FindStringSubmatch(challengeOf(response))
	if match != nil {
		c.scopes = strings.Fields(match[1])
	}
}

func (c *challenges) has(method string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, found := c.holdsUntil[method]
	return found
}

// dropExpired follows a failure to get a token.
func (c *challenges) dropExpired() {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.holdsUntil, func(_ string, until time.Time) bool { return !time.Now().Before(until) })
}

// scopeFor returns the names of the services, and after them the further scopes that the producer wants.
func (c *challenges) scopeFor(services []string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	scopes := slices.Clone(services)
	for _, scope := range c.scopes {
		serviceName, _, _ := strings.Cut(scope, ":")
		// A producer must not have us fetch, and hand to it, a token for another's service.
		if slices.Contains(services, serviceName) && !slices.Contains(scopes, scope) {
			scopes = append(scopes, scope)
		}
	}
	return strings.Join(scopes, " ")
}

func (c *challenges) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holdsUntil = nil
	c.scopes = nil
}
