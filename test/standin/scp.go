package standin

import (
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	// scpPrefix is the path of the SCP's apiRoot.
	scpPrefix     = "/1/2/3"
	scpName       = "SCP-scp.example.net"
	targetAPIRoot = "3gpp-Sbi-Target-apiRoot"
)

// SCPOptions configures an [SCP].
type SCPOptions struct {
	Dial Dialer
	// Instances has the apiRoot of each NF instance that it can discover, by its ID.
	Instances map[string]string
	// Observe sees each request.
	Observe func(*http.Request)
}

// SCP is a service communication proxy (TS 29.500 clause 6.10). Its clients' connections outlast a core's restart.
type SCP struct {
	// URL is its apiRoot.
	URL string
	// Refusal, unless 0, is the status with which it answers every request itself.
	Refusal atomic.Int32

	options SCPOptions
	server  *http.Server
	serving sync.WaitGroup
}

// NewSCP serves on a listener.
func NewSCP(listener net.Listener, options SCPOptions) *SCP {
	s := &SCP{
		URL:     "http://" + listener.Addr().String() + scpPrefix,
		options: options,
	}
	s.server = &http.Server{Handler: s, Protocols: http2Only(), ErrorLog: log.New(io.Discard, "", 0)}
	s.serving.Go(func() { _ = s.server.Serve(listener) }) // It ends with Close.
	return s
}

func (s *SCP) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.options.Observe != nil {
		s.options.Observe(r)
	}
	resource, hasPrefix := strings.CutPrefix(r.URL.Path, scpPrefix)
	root, err := url.Parse(s.rootFor(r, resource))
	refusal := int(s.Refusal.Load())
	switch {
	case refusal != 0:
		refuseAsSCP(w, refusal, "")
	case r.UserAgent() != "MBSF":
		// The SCP of Open5GS, too, takes the whole header for an NF type.
		refuseAsSCP(w, http.StatusBadRequest, "MANDATORY_IE_INCORRECT")
	case !hasPrefix:
		refuseAsSCP(w, http.StatusBadRequest, "INVALID_API")
	case err != nil || root.Host == "":
		refuseAsSCP(w, http.StatusBadRequest, "NF_DISCOVERY_FAILURE")
	default:
		s.forward(w, r, root, resource)
	}
}

// rootFor returns the apiRoot that a request names, or that its discovery headers lead to.
func (s *SCP) rootFor(r *http.Request, resource string) string {
	named := r.Header.Get(targetAPIRoot)
	factor := func(name string) string { return r.Header.Get("3gpp-Sbi-Discovery-" + name) }
	isComplete := factor("target-nf-type") != "" && strings.HasPrefix(resource, "/"+factor("service-names")+"/")
	if named != "" || !isComplete {
		return named
	}
	return s.options.Instances[factor("target-nf-instance-id")]
}

func (s *SCP) forward(w http.ResponseWriter, r *http.Request, root *url.URL, resource string) {
	proxy := httputil.ReverseProxy{
		// In a shared transport, a request could be given a connection that another has just used up.
		Transport: &http.Transport{DialContext: s.options.Dial, Protocols: http2Only(), DisableKeepAlives: true},
		Rewrite: func(request *httputil.ProxyRequest) {
			request.Out.URL.Path = resource
			request.SetURL(root)
			request.Out.Header.Del(targetAPIRoot)
			request.Out.Header.Set("Via", "2.0 "+scpName)
		},
		ModifyResponse: func(response *http.Response) error {
			response.Header.Set("Via", "2.0 "+scpName)
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) {
			refuseAsSCP(w, http.StatusGatewayTimeout, "TARGET_NF_NOT_REACHABLE")
		},
	}
	proxy.ServeHTTP(w, r)
}

func refuseAsSCP(w http.ResponseWriter, status int, cause string) {
	writeReply(w, problem(status, cause), Fault{Header: http.Header{"Server": {scpName}}})
}

// Close stops the SCP.
func (s *SCP) Close() error {
	err := s.server.Close()
	s.serving.Wait()
	return err
}
