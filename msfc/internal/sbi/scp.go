package sbi

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// tokenPath is the NRF's token endpoint, under its apiRoot.
const tokenPath = "/oauth2/token"

var errFromSCP = errors.New("the SCP answers")

// Discovers reports whether the producer is one of the NRF's [Client.Instances].
func (o *Options) Discovers() bool { return o.URL == nil && o.NRF != nil }

// FirstHop returns where connections go, or nil if that is for the NRF to say.
func (o *Options) FirstHop() *url.URL {
	if o.SCP != nil {
		return o.SCP
	}
	return o.URL
}

// routeThroughSCP readdresses a request as TS 29.500 clause 6.10.2.4 says. One that is addressed to
// the SCP already leaves the discovery to it (clause 6.10.3.2).
func routeThroughSCP(r *http.Request, scp *url.URL, options *Options) {
	to := *r.URL
	prefix, resource := splitPath(to.EscapedPath(), options.Services)
	if to.Host == options.SCP.Host {
		serviceName, _, _ := strings.Cut(strings.TrimPrefix(resource, "/"), "/")
		setDiscoveryHeaders(r.Header, options, serviceName)
	} else {
		r.Header.Set(headerTargetAPIRoot, to.Scheme+"://"+to.Host+prefix)
	}

	to.Scheme = scp.Scheme
	to.Host = scp.Host
	to.RawPath = strings.TrimSuffix(scp.EscapedPath(), "/") + resource
	to.Path, _ = url.PathUnescape(to.RawPath) // Both parts are from valid URLs.
	r.URL = &to
	r.Host = scp.Host
}

// splitPath parts the end of an apiRoot from the resource under it.
func splitPath(path string, services []string) (prefix, resource string) {
	if before, ok := strings.CutSuffix(path, tokenPath); ok {
		return before, tokenPath
	}
	for _, name := range services {
		start := strings.LastIndex(path, "/"+name+"/v1/")
		if start >= 0 {
			return path[:start], path[start:]
		}
	}
	return "", path
}

func setDiscoveryHeaders(header http.Header, options *Options, serviceName string) {
	const discovery = "3gpp-Sbi-Discovery-"
	header.Set(discovery+"target-nf-type", options.Type)
	header.Set(discovery+"requester-nf-type", ownNFType)
	header.Set(discovery+"service-names", serviceName)
	if options.Instance != "" {
		header.Set(discovery+"target-nf-instance-id", options.Instance)
	}
}

// nextSCP returns the SCP to which an SCP redirects a request (TS 29.500 clause 6.10.9.1), and whether
// the answer is such a redirection. The SCP is nil if it cannot be used.
func nextSCP(scp *url.URL, response Response) (next *url.URL, redirected bool) {
	var body struct {
		Cause  string `json:"cause"`
		Target string `json:"targetScp"`
	}
	if scp == nil || response.Decode(&body) != nil || body.Cause != "SCP_REDIRECTION" {
		return nil, false
	}
	next, err := url.Parse(Resolve(scp.String(), body.Target))
	if err != nil || next.Host == "" {
		return nil, true
	}
	return next, true
}

// unreachableCauses are those with which an SCP says that it has not served a request for lack of the
// producer, and unroutedCauses those of its other refusals that no producer gives (TS 29.500 table 5.2.7.4-1).
var (
	unreachableCauses = []string{"TARGET_NF_NOT_REACHABLE", "TARGET_PLMN_NOT_REACHABLE"}
	unroutedCauses    = []string{
		"NF_DISCOVERY_FAILURE", "NF_DISCOVERY_ERROR", "INVALID_DISCOVERY_PARAM", "NRF_NOT_REACHABLE",
		"MSG_LOOP_DETECTED", "MAX_SCP_HOPS_REACHED", "MISSING_ACCESS_TOKEN_INFO", "ACCESS_TOKEN_DENIED",
	}
)

// errorOfSCP returns nil if a problem that came through an SCP is the producer's (TS 29.500 clause 6.10.8).
// The result is no [Problem], since a 403 or a 404 of the SCP says nothing of what the producer has.
func errorOfSCP(problem *Problem, header http.Header) error {
	err := fmt.Errorf("%w: %s", errFromSCP, problem.Error())
	server := header.Get("Server")
	namesItself := strings.HasPrefix(server, "SCP-") || strings.HasPrefix(server, "SEPP-")
	mayFollowForwarding := slices.Contains(
		[]int{http.StatusInternalServerError, http.StatusBadGateway, http.StatusGatewayTimeout}, problem.Status)
	// The SCP of Open5GS answers with such a 500 when it gets no answer.
	anonymous := problem.Cause == "" && header.Get("Via") == ""

	switch {
	case slices.Contains(unreachableCauses, problem.Cause):
		return notSent(unreachable(err))
	case slices.Contains(unroutedCauses, problem.Cause):
		return notSent(err)
	case mayFollowForwarding && (namesItself || anonymous):
		return fmt.Errorf("%w; the producer may have got the request", err)
	case namesItself:
		return notSent(err)
	}
	return nil
}
