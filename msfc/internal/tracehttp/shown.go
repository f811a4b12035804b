package tracehttp

import "strings"

// A trace shows the value of a header, a parameter or a JSON member only if its name is listed here.
// List a name only if its specification gives it no secret.
var (
	shownHeaders = setOf(`
		accept accept-encoding allow cache-control content-encoding content-length content-type date location
		pragma retry-after server user-agent via
		3gpp-sbi-callback 3gpp-sbi-lci 3gpp-sbi-max-rsp-time 3gpp-sbi-message-priority 3gpp-sbi-nf-peer-info
		3gpp-sbi-oci 3gpp-sbi-producer-id 3gpp-sbi-response-info 3gpp-sbi-sender-timestamp 3gpp-sbi-target-apiroot
		3gpp-sbi-target-nf-id 3gpp-sbi-discovery-requester-nf-type 3gpp-sbi-discovery-service-names
		3gpp-sbi-discovery-target-nf-instance-id 3gpp-sbi-discovery-target-nf-type`)

	// shownParameters are those of a query or a form.
	shownParameters = setOf(`
		requester-nf-type service-names target-nf-instance-id target-nf-type tmgi-list
		client_id grant_type nfInstanceId nfType scope targetNfType`)

	// shownMembers are those that hold a string or a number, or a list of them.
	shownMembers = setOf(sessionMembers + nrfMembers + problemMembers + tokenMembers)
)

const (
	// sessionMembers are from TS 29.571, 29.532 and 29.522, and from JSON Patch.
	sessionMembers = `
		5qi activityStatus afId areaSessionId averWindow broadcastDelStatus dnn eventType expirationTime expiryTime
		guarBitRate ipv4Addr ipv6Addr ipv6Prefix maxBitRate mbsFsaIdList mbsMedCompNum mbsServiceId
		mbsSessionSubscUri mcc mnc nfcInstanceId nid notificationUri notifyCorrelationId notifyUri nrCellId
		portNumber preemptCap preemptVuln priorityLevel sd serviceType sst startTime suppFeat supportedFeatures tac
		terminationTime timeStamp tmgiNumber op path`
	// nrfMembers are from TS 29.510.
	nrfMembers = `
		allowedNfTypes apiFullVersion apiPrefix apiVersionInUri capacity fqdn heartBeatTimer ipv4Address
		ipv4Addresses ipv6Address ipv6Addresses load locality nfInstanceId nfServiceStatus nfStatus nfType port
		priority recoveryTime scheme serviceInstanceId serviceName transport validityPeriod`
	// problemMembers are those of a ProblemDetails and of a RedirectResponse.
	problemMembers = `
		cause detail instance param reason status targetScp targetSepp title type`
	// tokenMembers are from RFC 6749. A server's error_description may quote the request, and is not among them.
	tokenMembers = `
		error expires_in scope token_type`
)

func setOf(names string) map[string]bool {
	set := map[string]bool{}
	for name := range strings.FieldsSeq(names) {
		set[name] = true
	}
	return set
}
