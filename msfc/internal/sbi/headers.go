package sbi

import (
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// The custom headers of TS 29.500 clause 5.2.3.
const (
	headerPriority      = "3gpp-Sbi-Message-Priority"
	headerPeerInfo      = "3gpp-Sbi-NF-Peer-Info"
	headerTargetAPIRoot = "3gpp-Sbi-Target-apiRoot"
	headerResponseInfo  = "3gpp-Sbi-Response-Info"
)

const (
	// DefaultPriority is high, as TS 29.500 clause 6.8.4 wants it for a mission-critical service.
	// A request without a priority counts as 24.
	DefaultPriority = 2
	// LowestPriority is the greatest value of the header.
	LowestPriority = 31
)

var (
	uuidPattern = regexp.MustCompile(`^[0-9A-Fa-f]{8}(-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}$`)
	// fqdnPattern matches no IP address.
	fqdnPattern    = regexp.MustCompile(`^[0-9A-Za-z.-]*[A-Za-z][0-9A-Za-z.-]*$`)
	noRetryPattern = regexp.MustCompile(`(?i)(^|;)\s*no-retry=\s*true\b`)
)

// setHeaders completes a request, and addresses it to the SCP if there is one.
func (out *outgoing) setHeaders(r *http.Request) {
	r.Header.Set("User-Agent", userAgent)
	r.Header.Set("Accept", "application/json, application/problem+json")
	if out.json != nil && r.Method == http.MethodPatch {
		r.Header.Set("Content-Type", "application/json-patch+json")
	} else if out.json != nil {
		r.Header.Set("Content-Type", "application/json")
	}
	if out.token != "" {
		r.Header.Set("Authorization", "Bearer "+out.token)
	}

	priority := out.options.Priority
	if out.Creates {
		priority = min(priority+1, LowestPriority)
	}
	r.Header.Set(headerPriority, strconv.Itoa(int(priority)))

	destination := out.options.Instance
	if out.Instance != nil {
		destination = out.Instance.ID
	}
	if out.redirected {
		destination = ""
	}
	setPeerInfo(r.Header, out.options.OwnID, destination, out.scp)
	if out.scp != nil {
		routeThroughSCP(r, out.scp, out.options)
	}
}

// setPeerInfo names the sender and the receivers of a message, as far as they are known (TS 29.500 clause 5.2.3.2.21).
func setPeerInfo(header http.Header, source, destination string, scp *url.URL) {
	var peers []string
	if source != "" {
		peers = append(peers, "srcinst="+source)
	}
	if uuidPattern.MatchString(destination) {
		peers = append(peers, "dstinst="+destination)
	}
	if scp != nil && fqdnPattern.MatchString(scp.Hostname()) {
		peers = append(peers, "dstscp=SCP-"+scp.Hostname())
	}
	if len(peers) > 0 {
		header.Set(headerPeerInfo, strings.Join(peers, "; "))
	}
}

// SetSender names us in the answer to a notification.
func SetSender(header http.Header, ownID string) { setPeerInfo(header, ownID, "", nil) }

// forbidsRetry reports whether an answer says that no producer can serve the request (TS 29.500 clause 6.10.8.1).
func forbidsRetry(header http.Header) bool {
	return noRetryPattern.MatchString(header.Get(headerResponseInfo))
}
