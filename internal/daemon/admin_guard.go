package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// contentPolicy lets a page use its own files and API, and nothing else. With trusted
// types and no policy, the browser refuses to make markup of any string.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Refuse answers with a status, and the reason as JSON.
func Refuse(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": reason}) // The client may have gone.
}

// guard keeps out the pages of other sites, which a browser would let speak with its
// place on loopback or its client certificate.
func (a *Admin) guard(w http.ResponseWriter, r *http.Request) {
	for name, value := range map[string]string{
		"Content-Security-Policy": contentPolicy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "no-store",
		"Cross-Origin-Resource-Policy": "same-origin", "Cross-Origin-Opener-Policy": "same-origin",
	} {
		w.Header().Set(name, value)
	}
	host := (&url.URL{Host: r.Host}).Hostname()
	switch {
	case !a.settings.Load().answersTo(host):
		a.refuse(w, r, http.StatusForbidden, fmt.Errorf("the host name %.100q is not this server's; use its IP address, localhost, or a name in its certificate", host))
	case crossSite(r):
		a.refuse(w, r, http.StatusForbidden, errors.New("requests from the pages of other sites are refused"))
	default:
		a.mux.ServeHTTP(w, r)
	}
}

// answersTo reports whether a name is one that no stranger's DNS can point here.
func (s *AdminSettings) answersTo(host string) bool {
	// Only a client that is no browser can leave out the name, as load balancers do.
	_, err := netip.ParseAddr(host)
	if err == nil || host == "" || strings.EqualFold(strings.TrimSuffix(host, "."), "localhost") {
		return true
	}
	return s.tls != nil && s.tls.Certificates[0].Leaf.VerifyHostname(host) == nil
}

func crossSite(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	if origin != "" {
		u, err := url.Parse(origin)
		if err != nil || u.Host == "" || !strings.EqualFold(u.Host, r.Host) {
			return true
		}
	}
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
		return false
	}
	// A link to the console is harmless: the page holds no data, and cannot be framed.
	return r.Method != http.MethodGet || r.URL.Path != "/" || r.Header.Get("Sec-Fetch-Dest") != "document"
}

// Handle adds a route for the users that have a role. The pattern is [http.ServeMux]'s.
func (a *Admin) Handle(pattern string, role Role, handler http.HandlerFunc) {
	a.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		if role == Anyone {
			handler(w, r)
			return
		}
		caller, err := a.Identify(r)
		switch {
		case err != nil:
			w.Header().Set("WWW-Authenticate", "Bearer")
			a.refuse(w, r, http.StatusUnauthorized, err)
		case caller.Role < role:
			a.refuse(w, r, http.StatusForbidden, fmt.Errorf("user %s has the role %s, and this needs %s", caller.Name, caller.Role, role))
		default:
			serveUser(w, r, caller, handler)
		}
	})
}

// maxBody bounds that of any request.
const maxBody = 64 << 10

// serveUser gives a request a place in its user's share. The body is read before that, so
// that a slow one holds no place.
func serveUser(w http.ResponseWriter, r *http.Request, caller Caller, handler http.HandlerFunc) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		Refuse(w, http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than the limit of %d KiB", maxBody>>10))
		return
	}
	if err != nil {
		Refuse(w, http.StatusBadRequest, "the body has not come whole: "+err.Error())
		return
	}
	conn := connectionOf(r)
	if err := conn.beginRequest(caller.Name); err != nil {
		w.Header().Set("Retry-After", "1")
		Refuse(w, http.StatusTooManyRequests, err.Error())
		return
	}
	defer conn.endRequest()
	r = r.WithContext(context.WithValue(r.Context(), callerKey{}, caller))
	r.Body = io.NopCloser(bytes.NewReader(body))
	handler(w, r)
}

type callerKey struct{}

// CallerOf returns the user as whom a request was let in, by its context.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller) // A route for anyone has none.
	return caller
}

func (a *Admin) refuse(w http.ResponseWriter, r *http.Request, status int, why error) {
	// The console asks once without a token, to learn whether it needs one.
	if !errors.Is(why, errNoCredentials) {
		a.log.Warn("admin request refused", "from", r.RemoteAddr, "why", why)
	}
	// A stranger must not keep one of the connections.
	w.Header().Set("Connection", "close")
	Refuse(w, status, why.Error())
}
